// What both pages are steered with: the version buttons and the keys.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const versions = Object.entries(data.versions).map(([key, version]) => {
  const [title, detail] = data.captions[key];
  return { key, title, detail, ...version };
});
const OURS = versions.findIndex(({ key }) => key === "streamed");
const DASH = "\u2013";

function element(tag, text = "", tint = null) {
  const node = Object.assign(document.createElement(tag), { textContent: text });
  if (tint) node.style.setProperty("--tint", `var(--${tint})`);
  return node;
}

function fullName(version) {
  return `${version.title}, ${version.detail}`;
}

/** A score as it is shown, so that rounding noise gives neither a minus sign nor a winner. */
function rounded(value, digits) {
  return (+value.toFixed(digits)).toFixed(digits);
}

function decibels(value) {
  if (value === -Infinity) return "silent";
  return Number.isFinite(value) ? `${rounded(value, 1)} dB` : DASH;
}

function nearest(positions, sample) {
  const distance = (index) => Math.abs(positions[index] - sample);
  return positions.reduce((best, _, index) => (distance(index) < distance(best) ? index : best), 0);
}

function nearestGap(gaps, sample) {
  return nearest(gaps.map(([start, stop]) => Math.min(Math.max(sample, start), stop)), sample);
}

/** A page opens on the gap with the median score, not on the best one. */
function typicalGap(tracks, gaps) {
  const scored = gaps.map((gap, index) => [gapScore(tracks[0], tracks[OURS], [gap]).snr, index]);
  const ranked = scored.filter(([snr]) => Number.isFinite(snr)).sort((a, b) => a[0] - b[0]);
  return ranked.length ? ranked[(ranked.length - 1) >> 1][1] : 0;
}

function buildVersions(choose) {
  versions.forEach((version, index) => {
    const button = element("button", "", version.key);
    button.append(element("b", version.title), element("kbd", index + 1), element("small", version.detail));
    if (index) button.append(element("span"), element("span"), element("i"));
    button.onclick = () => choose(index);
    byId("versions").append(button);
  });
}

function showScores(scores) {
  const best = Math.max(1, ...scores.map(({ snr }) => snr).filter(Number.isFinite));
  byId("versions").querySelectorAll("button:not(:first-child)").forEach((button, index) => {
    const { snr, level } = scores[index + 1], [first, second] = button.querySelectorAll("span");
    first.replaceChildren(element("em", "gap SNR"), decibels(snr));
    second.replaceChildren(element("em", "level"), decibels(level));
    button.style.setProperty("--share", `${(100 * Math.max(0, snr || 0)) / best}%`);
  });
}

/** Mark the chosen version. Returns the one to set beside it: what arrived, unless that is chosen. */
function showChoice(chosen) {
  document.body.style.setProperty("--tint", `var(--${versions[chosen].key})`);
  [...byId("versions").children].forEach((button, index) => button.setAttribute("aria-pressed", index === chosen));
  const reference = chosen === 1 ? 0 : 1;
  for (const [id, index] of [["reference-title", reference], ["spectrogram-title", chosen]]) {
    byId(id).textContent = fullName(versions[index]);
    byId(id).style.setProperty("--tint", `var(--${versions[index].key})`);
  }
  return reference;
}

/** Whether the element that has the focus has a use of its own for this key. */
function belongsToFocus({ key, target }) {
  if (key === " ") return target.matches("[type=checkbox], button:not(#versions [aria-pressed=true])");
  const scrolls = target.matches(".scroll") && target.scrollWidth > target.clientWidth;
  return key.startsWith("Arrow") && (scrolls || target.matches("input"));
}

function bindKeys(actions, choose) {
  versions.forEach((_, index) => (actions[index + 1] = () => choose(index)));
  addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || belongsToFocus(event)) return;
    // The code, because some layouts type digits only with Shift.
    const action = actions[event.key.toLowerCase()] ?? actions[event.code.replace("Digit", "")];
    if (!action) return;
    event.preventDefault();
    event.target.closest("button")?.blur(); // or the next Space would press that button
    action();
  });
  addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
}
