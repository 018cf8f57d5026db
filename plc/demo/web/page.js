// The page's state, and what clicks and keys do to it.

const LOOP_MARGIN_S = 0.5;
const { rate, gaps } = data;
const cleanPcm = pcmOf(data.clean);
const player = new Player(versions.map((version) => decodeVersion(version, cleanPcm, data.channels)), rate);
const { tracks } = player;
const peak = peakOfAll(tracks[0]) || 1;
const spectrograms = [];
const gapView = new GapView();
const state = { version: OURS, gap: typicalGap(tracks, gaps), looping: false };
const levels = tracks.map((track) => gapScore(tracks[0], track, gaps).level);

function buildScores() {
  const table = byId("scores"), keys = Object.keys(data.scoreTitles), rows = versions.slice(1);
  const [snrTitle, ...otherTitles] = Object.values(data.scoreTitles);
  const titles = ["version", snrTitle, "level", ...otherTitles, "CPU"];
  table.createTHead().insertRow().append(...titles.map((title) => element("th", title)));
  const body = table.createTBody();
  const shown = ({ scores }, key) => (scores[key] == null ? null : rounded(scores[key], key.endsWith("_db") ? 1 : 2));
  rows.forEach((version, index) => {
    const row = body.appendChild(element("tr", "", version.key));
    row.append(element("td", fullName(version)));
    for (const key of keys) {
      const value = shown(version, key), all = rows.map((each) => shown(each, key)).filter(Boolean);
      const cell = row.appendChild(element("td", value ?? DASH));
      cell.classList.toggle("best", value != null && +value === Math.max(...all) && +value > Math.min(...all));
    }
    row.cells[1].after(element("td", decibels(levels[index + 1])));
    row.append(element("td", `${(100 * version.cpuShare).toFixed(2)}%`));
  });
}

function showVersion() {
  for (const [id, index] of [["reference", showChoice(state.version)], ["spectrogram", state.version]]) {
    spectrograms[index] ??= spectrogram(tracks[index], rate, data.lowestHz, peak);
    drawImage(byId(id), spectrograms[index], { smooth: true, hertz: [data.lowestHz, rate / 2] });
  }
  showGap();
}

function showGap() {
  const gap = gaps[state.gap], span = gap ?? [0, data.packetSize], { key } = versions[state.version];
  drawTimeline(byId("timeline"), { channels: tracks[state.version], rate, peak, gaps, chosenGap: gap, tint: colour(key) });
  const known = data.explained[key === "mean" ? "causal" : key] ?? data.explained.streamed;
  const explained = known.find(({ position }) => span[0] <= position && position < span[1]);
  gapView.show({ tracks, rate, gaps, span, explained, version: state.version });
  const lengthMs = +((1000 * (span[1] - span[0])) / rate).toFixed(1);
  byId("gap-title").textContent = gap
    ? `Gap ${state.gap + 1} of ${gaps.length}: ${lengthMs} ms at ${(gap[0] / rate).toFixed(2)} s`
    : "No packet was lost";
  const near = explained ?? known[nearest(known.map(({ position }) => position), span[0])];
  byId("model-title").textContent = `The model ${near ? `after the gap at ${(near.position / rate).toFixed(2)} s` : "at the end"}`;
  showModel(near ? near.model : data.lastModel, rate);
}

function showPosition() {
  byId("play").textContent = player.playing ? "Pause" : "Play";
  byId("clock").textContent = `${player.position.toFixed(2)} / ${player.duration.toFixed(2)} s`;
  byId("playhead").style.left = `${(100 * player.position) / player.duration}%`;
}

function chooseVersion(index) {
  state.version = index;
  player.choose(index);
  gapView.follow(index);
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

function onTrackClick(event) {
  const box = byId("tracks").getBoundingClientRect();
  const seconds = ((event.clientX - box.left) / box.width) * player.duration;
  state.gap = nearestGap(gaps, seconds * rate);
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

buildVersions(chooseVersion);
showScores(versions.map(({ scores }, index) => ({ snr: scores.gap_snr_db ?? NaN, level: levels[index] })));
buildScores();
byId("play").onclick = togglePlay;
byId("previous").onclick = () => stepGap(-1);
byId("next").onclick = () => stepGap(1);
byId("loop").onclick = toggleLoop;
byId("tracks").onclick = onTrackClick;
for (const id of ["previous", "next", "loop"]) byId(id).disabled = !gaps.length;
bindKeys({ " ": togglePlay, l: toggleLoop, arrowleft: () => stepGap(-1), arrowright: () => stepGap(1) }, chooseVersion);
addEventListener("resize", showVersion);
chooseVersion(state.version);
showPosition();
follow();
