// The method in pictures: one gap step by step, and the model's factors.

const SPECTRUM_FRAME_S = 0.1;
const STORIES = {
  truth: "What was sent. The receiver never sees the shaded part, and must infer it from the audio around it.",
  guess:
    "The iterations need somewhere to start. A linear predictor, or the last pitch periods repeated, " +
    "carries the audio across the gap.",
  iteration:
    "One iteration of alternating minimisation (AM) has two halves. The model update fits the variances " +
    "V = WH to the spectrum of the estimate so far, and keeps part of that spectrum, as the past cannot " +
    "know a new note. The signal update replaces the gap by its Wiener estimate: the likeliest samples " +
    "under V, given those that arrived.",
  posterior:
    "Given V and the samples that arrived, the lost ones are Gaussian. That is the posterior. The line is its " +
    "mean, and the band reaches two standard deviations to each side. It widens away from received audio.",
  unfitted: "With no AM iteration, the mean is the first guess, and the band is that of a plain predictor.",
  played:
    "What you hear. The mean fades where the model is unsure, so by default music gets a draw from the " +
    "posterior, and speech has its band levels set. That gives up some SNR to keep the level. " +
    "A long gap starts to play before its end is in sight, so it may differ more from the mean.",
  blind:
    " No later packet was at hand for this gap. It gets one iteration at most, since a second would only " +
    "feed on its own guess.",
  partly:
    " The gap was too long to bridge whole, so the steps and their scores cover only its last part. " +
    "That part builds on the fill before it, which may itself be wrong.",
  skipped: " This gap's steps were not kept, as gaps came too thickly here.",
  clean: "The clean version loses nothing.",
  silence: "With no concealer the gap is silent, and both of its edges click.",
  repeat: "The last packet plays again. Its level is right, but its phase seldom is.",
  burg: "Burg's predictor runs on from the past alone. It has no use for the packets after the gap.",
  mean: "The posterior's mean with no draw. It gives up level where the model is unsure, and so gains SNR.",
};

/** Shows a gap as a row of steps, of which one is drawn large. */
class GapView {
  constructor(onPick = () => {}) {
    this.step = "posterior";
    this.onPick = onPick;
  }

  /** Our versions open on their posterior, and the others on what they play. */
  follow(version) {
    this.step = ["streamed", "causal"].includes(versions[version].key) ? "posterior" : "played";
  }

  /** `span`, `gaps` and `explained.position` count from the start of `tracks`. */
  show(gap) {
    this.gap = gap;
    const { tracks, span, rate, gaps } = gap;
    // The louder channel, since a mix of the two may cancel.
    const peaks = tracks[0].map((samples) => peakOf(samples, ...span)), side = peaks.indexOf(Math.max(...peaks));
    const truth = tracks[0][side], steps = stepsOf(gap, side);
    const named = (wanted) => steps.find(({ key }) => key === wanted);
    const chosen = named(this.step) ?? named("posterior") ?? named("played");
    const scene = { truth, rate, gaps, span, reach: reachOf(steps, span) };
    this.showSteps(steps, chosen, scene);
    drawZoom(byId("zoom"), { ...scene, ...chosen });
    drawVariances(byId("variances"), gap.explained?.variancesDb, spectrumAround(gap), [data.lowestHz, rate / 2]);
    byId("true-title").textContent = peaks.length > 1 ? `true, ${["left", "right"][side]} channel` : "true";
    byId("filled-title").textContent = chosen.legend;
    byId("filled-title").style.setProperty("--tint", chosen.tint);
    const { snr, level } = chosen.score;
    byId("gap-score").textContent = Number.isFinite(snr) ? `SNR ${decibels(snr)}, level ${decibels(level)}` : "";
    byId("story").textContent = gaps.length ? chosen.story : "";
  }

  showSteps(steps, chosen, scene) {
    const row = byId("steps");
    // The buttons are kept, or the keyboard would lose its place.
    while (row.children.length > steps.length) row.lastChild.remove();
    while (row.children.length < steps.length) {
      row.appendChild(element("button")).append(element("b"), element("span"), element("canvas"));
    }
    steps.forEach((step, index) => {
      const button = row.children[index], [title, score, canvas] = button.children;
      title.textContent = step.title;
      score.textContent = Number.isFinite(step.score.snr) ? decibels(step.score.snr) : "";
      button.style.setProperty("--tint", step.tint);
      button.setAttribute("aria-pressed", step === chosen);
      button.onclick = () => {
        this.step = step.key;
        this.onPick();
        this.show(this.gap);
      };
      drawZoom(canvas, { ...scene, ...step, small: true });
    });
  }
}

/** Each step has `filled`, whose first sample lies at `at`, and is scored where it meets the gap. */
function stepsOf({ tracks, span: [start, stop], version, explained }, side) {
  const truth = tracks[0][side], { key } = versions[version];
  const step = (key, title, legend, tint, story, filled, at = 0) => {
    const from = Math.max(start, at), to = Math.max(from, Math.min(stop, at + filled.length));
    const score = gapScore([truth.subarray(from, to)], [filled.subarray(from - at, to - at)], [[0, to - from]]);
    return { key, title, legend, tint: colour(tint), story, filled, at, score };
  };
  const first = step("truth", "Truth", "as it was sent", "clean", STORIES.truth, truth);
  const last = step("played", "Played", fullName(versions[version]), key, STORIES[key] ?? STORIES.played, tracks[version][side]);
  if (!explained) return [first, { ...last, story: last.story + STORIES.skipped }];
  const at = explained.position, caveats = (explained.hadFuture ? "" : STORIES.blind) + (at > start ? STORIES.partly : "");
  const decode = (text) => channelsOf(pcmOf(text), tracks[0].length)[side].subarray(0, stop - at);
  const [guess, ...iterations] = explained.estimates.map(decode), mean = iterations.at(-1) ?? guess, std = decode(explained.std);
  const inside = mean.filter((value, i) => Math.abs(truth[at + i] - value) <= 2 * std[i]).length / mean.length;
  const covered = ` Here it holds ${Math.round(100 * inside)}% of the true samples.`;
  const posterior = (iterations.length ? STORIES.posterior : STORIES.unfitted) + covered + caveats;
  return [
    first,
    step("guess", "First guess", "the first guess", "guess", STORIES.guess, guess, at),
    ...iterations.map((each, n) =>
      step(`am${n}`, `AM ${n + 1}`, `after iteration ${n + 1}`, "model", STORIES.iteration + caveats, each, at),
    ),
    { ...step("posterior", "Posterior", "mean \u00b1 2 deviations", "model", posterior, mean, at), std },
    last,
  ];
}

/** One scale for all the steps, so that they can be compared by eye. */
function reachOf(steps, [start, stop]) {
  const peaks = steps.map(({ filled, at }) => peakOf(filled, Math.max(0, start - at), Math.min(filled.length, stop - at)));
  return Math.max(...peaks) + Math.max(...steps.map(({ std }) => (std ? peakOf(std) : 0)));
}

function spectrumAround({ tracks, span: [start, stop], rate, explained }) {
  const rows = explained?.variancesDb.length ?? SPECTROGRAM.rows;
  return analyser(rate, data.lowestHz, rows, SPECTRUM_FRAME_S)(tracks[0], (start + stop) / 2);
}

function showModel(model, rate) {
  for (const name of ["W", "H", "V"]) {
    const image = model ? { ...model[name], shades: bytesOf(model[name].shades) } : { rows: 1, columns: 1, shades: [0] };
    drawImage(byId(name), image, { hertz: name === "H" ? null : [data.lowestHz, rate / 2] });
  }
}
