// The page's state, and what clicks and keys do to it.

const LOOP_MARGIN_S = 0.5;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { rate, gaps, versions } = data;
const cleanPcm = new Int16Array(bytesOf(data.clean).buffer);
const player = new Player(versions.map((version) => decodeVersion(version, cleanPcm, data.channels)), rate);
const { tracks } = player;
const peak = peakOfAll(tracks[0]) || 1;
const hertz = [data.lowestHz, rate / 2];
const spectrograms = [];
const state = { version: versions.length - 1, gap: typicalGap(), looping: false };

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

function gapSnr(version, [start, stop]) {
  let signal = 0, noise = 0;
  tracks[0].forEach((truth, channel) => {
    const filled = tracks[version][channel];
    for (let i = start; i < stop; i++) {
      signal += truth[i] ** 2;
      noise += (truth[i] - filled[i]) ** 2;
    }
  });
  return 10 * Math.log10(signal / noise);
}

/** The page opens on the gap with the median score, not on the best one. */
function typicalGap() {
  const scored = gaps.map((gap, index) => [gapSnr(versions.length - 1, gap), index]);
  const ranked = scored.filter(([snr]) => Number.isFinite(snr)).sort((a, b) => a[0] - b[0]);
  return ranked.length ? ranked[(ranked.length - 1) >> 1][1] : 0;
}

function nearest(positions, sample) {
  const distance = (index) => Math.abs(positions[index] - sample);
  return positions.reduce((best, _, index) => (distance(index) < distance(best) ? index : best), 0);
}

function buildVersions() {
  const best = Math.max(1, ...versions.map(({ scores }) => scores.gap_snr_db ?? 0));
  versions.forEach((version, index) => {
    const snr = version.scores.gap_snr_db;
    const button = element("button", "", version.key), meter = element("i");
    meter.style.setProperty("--share", `${(100 * Math.max(0, snr ?? 0)) / best}%`);
    button.append(element("b", version.title), element("kbd", index + 1), element("small", version.detail));
    if (snr != null) {
      const score = element("span", `${rounded(snr, 1)} dB`);
      score.append(element("em", " gap SNR"));
      button.append(score, meter);
    }
    button.onclick = () => chooseVersion(index);
    byId("versions").append(button);
  });
}

function buildScores() {
  const table = byId("scores"), keys = Object.keys(data.scoreTitles), rows = versions.slice(1);
  const titles = ["version", ...Object.values(data.scoreTitles), "CPU"];
  table.createTHead().insertRow().append(...titles.map((title) => element("th", title)));
  const body = table.createTBody();
  const shown = ({ scores }, key) => (scores[key] == null ? null : rounded(scores[key], key.endsWith("_db") ? 1 : 2));
  for (const version of rows) {
    const row = body.appendChild(element("tr", "", version.key));
    row.append(element("td", fullName(version)));
    for (const key of keys) {
      const value = shown(version, key), all = rows.map((each) => shown(each, key)).filter(Boolean);
      const cell = row.appendChild(element("td", value ?? "\u2013"));
      cell.classList.toggle("best", value != null && +value === Math.max(...all) && +value > Math.min(...all));
    }
    row.append(element("td", version.cpuShare == null ? "\u2013" : `${(100 * version.cpuShare).toFixed(2)}%`));
  }
}

function showSpectrogram(id, index) {
  spectrograms[index] ??= spectrogram(tracks[index], rate, data.lowestHz, peak);
  drawImage(byId(id), spectrograms[index], { smooth: true, hertz });
  byId(`${id}-title`).textContent = fullName(versions[index]);
  byId(`${id}-title`).style.setProperty("--tint", `var(--${versions[index].key})`);
}

function showVersion() {
  const version = versions[state.version];
  document.body.style.setProperty("--tint", `var(--${version.key})`);
  [...byId("versions").children].forEach((button, index) => {
    button.setAttribute("aria-pressed", index === state.version);
  });
  byId("filled-title").textContent = fullName(version);
  showSpectrogram("reference", state.version === 1 ? 0 : 1); // what arrived, unless that is chosen
  showSpectrogram("spectrogram", state.version);
  showGap();
}

function showGap() {
  const gap = gaps[state.gap], channels = tracks[state.version], tint = colour(versions[state.version].key);
  const span = gap ?? [0, data.packetSize];
  drawTimeline(byId("timeline"), { channels, rate, peak, gaps, chosenGap: gap, tint });
  // The louder channel, since a mix of the two may cancel.
  const peaks = tracks[0].map((samples) => peakOf(samples, ...span)), side = peaks.indexOf(Math.max(...peaks));
  drawZoom(byId("zoom"), { truth: tracks[0][side], filled: channels[side], rate, gaps, span, tint });
  byId("true-title").textContent = data.channels > 1 ? `true, ${["left", "right"][side]} channel` : "true";
  const lengthMs = +((1000 * (span[1] - span[0])) / rate).toFixed(1), snr = gapSnr(state.version, span);
  byId("gap-title").textContent = gap
    ? `Gap ${state.gap + 1} of ${gaps.length}: ${lengthMs} ms at ${(gap[0] / rate).toFixed(2)} s`
    : "No packet was lost";
  byId("gap-score").textContent = Number.isFinite(snr) ? `${rounded(snr, 1)} dB in this gap` : "";
  const model = data.models[nearest(data.models.map(({ sample }) => sample), span[0])];
  byId("model-title").textContent = `What the model had learned at ${(model.sample / rate).toFixed(2)} s`;
  drawImage(byId("W"), { ...model.W, shades: bytesOf(model.W.shades) }, { hertz });
  drawImage(byId("H"), { ...model.H, shades: bytesOf(model.H.shades) });
}

function showPosition() {
  byId("play").textContent = player.playing ? "Pause" : "Play";
  byId("clock").textContent = `${player.position.toFixed(2)} / ${player.duration.toFixed(2)} s`;
  byId("playhead").style.left = `${(100 * player.position) / player.duration}%`;
}

function chooseVersion(index) {
  state.version = index;
  player.choose(index);
  showVersion();
}

function moveTo(seconds) {
  const [start, stop] = state.looping ? gaps[state.gap] : [0, Infinity];
  const range = [Math.max(0, start / rate - LOOP_MARGIN_S), Math.min(player.duration, stop / rate + LOOP_MARGIN_S)];
  player.seek(seconds, range);
  showPosition();
}

function stepGap(step) {
  if (!gaps.length) return;
  state.gap = (state.gap + step + gaps.length) % gaps.length;
  moveTo(gaps[state.gap][0] / rate - LOOP_MARGIN_S);
  showGap();
}

function setLooping(looping) {
  state.looping = looping;
  byId("loop").setAttribute("aria-pressed", looping);
}

function toggleLoop() {
  if (!gaps.length) return;
  setLooping(!state.looping);
  moveTo(player.position);
  if (state.looping && !player.playing) togglePlay();
}

function togglePlay() {
  if (player.playing) player.pause();
  else player.play();
  showPosition();
}

/** Whether the element that has the focus has a use of its own for this key. */
function belongsToFocus({ key, target }) {
  if (key === " ") return target.matches("button:not(#versions [aria-pressed=true])");
  return key.startsWith("Arrow") && target.matches(".scroll") && target.scrollWidth > target.clientWidth;
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || belongsToFocus(event)) return;
  const actions = { " ": togglePlay, l: toggleLoop, arrowleft: () => stepGap(-1), arrowright: () => stepGap(1) };
  versions.forEach((_, index) => (actions[index + 1] = () => chooseVersion(index)));
  // The code, because some layouts type digits only with Shift.
  const action = actions[event.key.toLowerCase()] ?? actions[event.code.replace("Digit", "")];
  if (!action) return;
  event.preventDefault();
  event.target.closest("button")?.blur(); // or the next Space would press that button
  action();
}

function onTrackClick(event) {
  const box = byId("tracks").getBoundingClientRect();
  const seconds = ((event.clientX - box.left) / box.width) * player.duration;
  const sample = seconds * rate;
  state.gap = nearest(gaps.map(([start, stop]) => Math.min(Math.max(sample, start), stop)), sample);
  moveTo(seconds);
  if (state.looping && (seconds < player.range[0] || seconds >= player.range[1])) {
    setLooping(false);
    moveTo(seconds);
  }
  if (!player.playing) togglePlay();
  showGap();
}

function follow() {
  if (player.playing) showPosition();
  requestAnimationFrame(follow);
}

buildVersions();
buildScores();
byId("play").onclick = togglePlay;
byId("previous").onclick = () => stepGap(-1);
byId("next").onclick = () => stepGap(1);
byId("loop").onclick = toggleLoop;
byId("tracks").onclick = onTrackClick;
for (const id of ["previous", "next", "loop"]) byId(id).disabled = !gaps.length;
addEventListener("keydown", onKey);
addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
addEventListener("resize", showVersion);
chooseVersion(state.version);
showPosition();
follow();
