// The lab's state, and what its controls do.

const FOLLOW_EVERY_S = 2, FIGURES_EVERY_MS = 250, FRAME_MS = 30, POLL_MS = 15;
const GAP_MARGIN_S = 0.1;
const milliseconds = (value) => `${+value.toFixed(1)} ms`;
const SLIDERS = {
  loss: (value) => `${+(100 * value).toFixed(1)}%`,
  burst: (value) => (value > 1 ? `${value} packets` : "random"),
  jitter_ms: milliseconds,
  packet_ms: milliseconds,
  delay_ms: milliseconds,
  iterations: String,
};
const controls = { ...data.conditions, packet_ms: (1000 * data.conditions.packet_size) / data.rate, iterations: 2, blend: true };
const state = { version: OURS, reference: 1, following: true, gap: null, changedAt: 0, dropping: false, ended: false };
const gapView = new GapView(() => setFollowing(false));
let tab, stream, scroll, requests = Promise.resolve(), unanswered = 0;

function say(text) {
  if (!state.ended) byId("notice").textContent = text;
}

/** Requests go one at a time, so that an answer cannot land in another source's stream. */
function inTurn(request) {
  unanswered++;
  requests = requests.then(request).catch((error) => say(error.message)).finally(() => unanswered--);
  return requests;
}

async function openSource(kind, name, body) {
  const opened = await (await post(`/${kind}/${tab}`, body)).json();
  stream?.close();
  stream = new Stream(tab, opened);
  scroll = new Scroll(stream.tape);
  Object.assign(state, { gap: null, changedAt: 0 });
  setFollowing(true);
  for (const id of ["clip", "file", "microphone"]) byId(id).setAttribute("aria-pressed", id === kind);
  byId("name").textContent = name;
  byId("route").textContent = `over ZeroMQ at ${opened.url}, and mending it as you listen.`;
  say(opened.notes);
}

function playSource(kind, name, body) {
  return inTurn(async () => {
    await openSource(kind, name, body);
    stream.play(state.version);
  });
}

function playFile(file) {
  if (!file) return;
  if (file.size > data.maxUploadBytes) say(`That file is over ${data.maxUploadBytes / 1e6} MB. Give a shorter one.`);
  else playSource("file", file.name, file);
}

async function playMicrophone() {
  const audio = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  const microphone = await navigator.mediaDevices.getUserMedia({ audio }).catch((error) => {
    say(`The browser gave no microphone: ${error.message}. Check its permission for this page.`);
  });
  if (!microphone) return;
  playSource("microphone", "your microphone");
  inTurn(() => stream.listen(microphone));
}

function togglePlay() {
  if (state.ended || !tab) return;
  if (!stream?.mixer) playSource("clip", data.name); // the preview was silent, so start again
  else if (stream.playing) stream.pause();
  else stream.play(state.version);
}

function feed() {
  if (unanswered || !stream?.hungry) return;
  const drop = state.dropping;
  state.dropping = false;
  inTurn(() =>
    stream.advance({ ...controls, drop }).then(
      () => setTimeout(feed),
      (error) => {
        stream.pause();
        throw error;
      },
    ),
  );
}

function dropBurst() {
  state.dropping = true;
  if (!stream?.playing) togglePlay();
}

function change(name, value) {
  controls[name] = value;
  if (stream?.mixer) state.changedAt = stream.tape.end;
  showControls();
}

function showControls() {
  for (const [name, format] of Object.entries(SLIDERS)) {
    byId(name).previousElementSibling.textContent = format(controls[name]);
    byId(name).setAttribute("aria-valuetext", format(controls[name]));
  }
  let advice = "";
  if (controls.jitter_ms > controls.delay_ms) {
    advice = "The jitter is longer than the look-ahead, so some packets come too late to play.";
  } else if (controls.delay_ms < controls.packet_ms) {
    advice = "With no packet ahead, a gap gets one iteration at most: a second would only feed on its own guess.";
  }
  byId("advice").textContent = advice;
}

function chooseVersion(index) {
  Object.assign(state, { version: index, reference: showChoice(index) });
  stream?.mixer?.choose(index);
  gapView.follow(index);
  redraw();
}

function setFollowing(following) {
  state.following = following;
  byId("follow").setAttribute("aria-pressed", following);
}

/** The gaps on the screen that have ended. */
function pickable() {
  const { heard, tape, rate } = stream;
  return tape.gaps.filter(({ stop }) => stop > heard - SHOWN_S * rate && stop <= heard && stop < tape.end);
}

/** A gap takes its audio along, so that it stays when the stream has moved on. */
function pick(gap) {
  if (!gap) return;
  const { tape, rate } = stream, margin = Math.round(GAP_MARGIN_S * rate + 0.3 * (gap.stop - gap.start));
  const from = Math.max(tape.base, gap.start - margin), { tracks, gaps } = tape.between(from, Math.min(tape.end, gap.stop + margin));
  const position = gap.explained?.position - from;
  state.gap = {
    ...gap,
    rate,
    gaps,
    tracks: tracks.map((channels) => channels.map((samples) => samples.slice())),
    span: [Math.max(0, gap.start - from), gap.stop - from],
    explained: position >= 0 ? { ...gap.explained, position } : null,
    pickedAt: stream.heard,
  };
  showGap();
}

function showGap() {
  const { gap } = state;
  if (!gap) return;
  const length = milliseconds((1000 * (gap.stop - gap.start)) / gap.rate);
  byId("gap-title").textContent = `Inside a gap: ${length} lost at ${(gap.start / gap.rate).toFixed(2)} s`;
  gapView.show({ ...gap, version: state.version });
}

function hold(gap) {
  setFollowing(false);
  pick(gap);
  redraw();
}

function stepGap(step) {
  const gaps = stream ? pickable() : [], start = state.gap?.start ?? Infinity;
  hold(step > 0 ? gaps.find((gap) => gap.start > start) : (gaps.findLast((gap) => gap.start < start) ?? gaps[0]));
}

function onTrackClick(event) {
  if (!stream) return;
  const box = byId("tracks").getBoundingClientRect(), gaps = pickable();
  const position = stream.heard - ((box.right - event.clientX) / box.width) * SHOWN_S * stream.rate;
  hold(gaps[nearestGap(gaps.map(({ start, stop }) => [start, stop]), position)]);
}

function showFigures() {
  const { tape, heard, rate } = stream, from = Math.min(heard, Math.max(state.changedAt, heard - (KEPT_S - 1) * rate));
  const { tracks, gaps } = tape.between(from, heard), within = ({ start }) => start >= from && start < heard;
  const scores = tracks.map((track) => gapScore(tracks[0], track, gaps));
  const packets = tape.packets.filter(within), batches = tape.batches.filter(within);
  const percent = (part, whole) => (whole ? `${((100 * part) / whole).toFixed(1)}%` : DASH);
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const late = packets.filter((packet) => packet.state === "late").length;
  showScores(scores);
  byId("stall").hidden = heard > stream.stalledAt + SHOWN_S * rate;
  byId("loss-figure").textContent = percent(packets.filter((packet) => packet.state !== "here").length, packets.length);
  byId("loss-figure").previousElementSibling.textContent = late ? `lost, with ${percent(late, packets.length)} late` : "lost";
  byId("snr-figure").textContent = decibels(scores[state.version].snr);
  byId("level-figure").textContent = decibels(scores[state.version].level);
  byId("delay-figure").textContent = milliseconds(controls.delay_ms);
  const seconds = sum(batches.map(({ start, stop }) => stop - start)) / rate;
  byId("cpu-figure").textContent = percent(sum(batches.map(({ cpuS }) => cpuS[state.version])), seconds);
}

function showMotion() {
  const { tape, heard, rate } = stream, step = (SHOWN_S * rate) / byId("timeline").clientWidth;
  // In whole pixels, or the waveform would shimmer as it moves.
  const to = Math.floor(Math.floor(heard / step) * step), from = to - SHOWN_S * rate;
  const { tracks, gaps } = tape.between(from, to), { gap, version } = state;
  const chosenGap = gap && [gap.start - from, gap.stop - from], tint = colour(versions[version].key);
  drawTimeline(byId("timeline"), { channels: tracks[version], rate, peak: tape.peak, gaps, chosenGap, tint, startS: -SHOWN_S });
  scroll.draw(byId("reference"), state.reference, heard);
  scroll.draw(byId("spectrogram"), version, heard);
  drawRing(byId("ring"), tape, heard);
  const model = tape.batches.findLast(({ start }) => start <= heard)?.model;
  if (model !== state.model) showModel((state.model = model), rate);
  if (state.following && !(gap && heard < gap.pickedAt + FOLLOW_EVERY_S * rate)) {
    pick(pickable().findLast(({ start, explained }) => explained && start > (gap?.start ?? -1)));
  }
}

function redraw() {
  if (!stream) return;
  state.model = null;
  showMotion();
  showFigures();
  showGap();
}

function animate(drawnAt, countedAt) {
  requestAnimationFrame((now) => {
    const label = stream?.playing ? "Pause" : "Play";
    if (byId("play").textContent !== label) byId("play").textContent = label;
    const interval = stream?.playing && stream.leadS < LEAD_S / 2 ? FIGURES_EVERY_MS : FRAME_MS; // the sound comes first
    const draws = stream?.playing && now - drawnAt >= interval, counts = draws && now - countedAt >= FIGURES_EVERY_MS;
    animate(draws ? now : drawnAt, counts ? now : countedAt);
    if (draws) showMotion();
    if (counts) showFigures();
  });
}

function bindControls() {
  for (const name of Object.keys(SLIDERS)) {
    const slider = byId(name);
    slider.max = Math.max(slider.max, controls[name]);
    slider.value = controls[name];
    slider.oninput = () => change(name, slider.valueAsNumber);
  }
  const toggleFollowing = () => setFollowing(!state.following), previous = () => stepGap(-1), next = () => stepGap(1);
  const clicks = { play: togglePlay, drop: dropBurst, follow: toggleFollowing, previous, next, tracks: onTrackClick };
  const sources = { clip: () => playSource("clip", data.name), file: () => byId("chooser").click(), microphone: playMicrophone };
  for (const [id, action] of Object.entries({ ...clicks, ...sources })) byId(id).onclick = action;
  bindKeys({ " ": togglePlay, b: dropBurst, f: toggleFollowing, arrowleft: previous, arrowright: next }, chooseVersion);
  byId("blend").checked = controls.blend;
  byId("blend").onchange = ({ target }) => change("blend", target.checked);
  byId("chooser").onchange = ({ target }) => {
    playFile(target.files[0]);
    target.value = "";
  };
  for (const type of ["dragover", "dragleave", "drop"]) {
    addEventListener(type, (event) => {
      event.preventDefault();
      document.body.classList.toggle("dropping", type === "dragover");
      if (type === "drop") playFile(event.dataTransfer.files[0]);
    });
  }
  addEventListener("resize", redraw);
}

/** A few seconds in silence, so that the page opens on a picture. */
async function preview() {
  await openSource("clip", data.name);
  await stream.advance(controls, SHOWN_S);
  const { tracks } = stream.tape.between(0, stream.tape.end), gaps = pickable().filter(({ explained }) => explained);
  pick(gaps[typicalGap(tracks, gaps.map(({ start, stop }) => [start, stop]))]);
  redraw();
  document.body.dataset.ready = true;
}

/** The server keeps our stream while this one request lasts, and each side sees the other go. */
async function stay() {
  let reason = "The lab has stopped. To go on, run plc demo --web again.";
  try {
    const response = await post("/stay");
    tab = response.headers.get("tab");
    byId("play").disabled = false;
    inTurn(preview);
    await response.body.pipeTo(new WritableStream());
  } catch (error) {
    if (!(error instanceof TypeError)) reason = error.message;
  }
  stream?.close();
  say(reason);
  state.ended = true;
  for (const id of ["play", "drop", "clip", "file", "microphone"]) byId(id).disabled = true;
}

buildVersions(chooseVersion);
bindControls();
showControls();
chooseVersion(OURS);
setInterval(feed, POLL_MS);
animate(0, 0);
stay();
