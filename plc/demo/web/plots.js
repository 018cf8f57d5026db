// Drawing on canvases. An image is {rows, columns, shades}, with row 0 at the bottom.

const HEAT = [[13, 17, 23], [45, 24, 96], [132, 38, 129], [222, 73, 104], [254, 159, 109], [252, 253, 191]];
const SPECTROGRAM = { rows: 200, columns: 1400, frameS: 0.032, rangeDb: 72 };
const MOST_SAMPLES_A_PIXEL = 8; // a denser line looks like a band, and takes seconds to stroke

const colours = {};

function colour(name) {
  return (colours[name] ??= getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim());
}

/** A cleared context that draws in CSS pixels at the screen's full density. */
function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  return { pen, width, height };
}

function peakOf(samples, from = 0, to = samples.length) {
  let peak = 0;
  for (let i = from; i < to; i++) peak = Math.max(peak, Math.abs(samples[i]));
  return peak;
}

function peakOfAll(channels, from, to) {
  return Math.max(...channels.map((samples) => peakOf(samples, from, to)));
}

/** An in-place radix-2 FFT, with `cos` and `sin` tabulated over half a turn. */
function fft(re, im, cos, sin) {
  const size = re.length;
  for (let i = 1, j = 0; i < size; i++) {
    let bit = size >> 1;
    for (; j & bit; bit >>= 1) j ^= bit;
    j ^= bit;
    if (i < j) [re[i], re[j], im[i], im[j]] = [re[j], re[i], im[j], im[i]];
  }
  for (let half = 1; half < size; half *= 2) {
    const stride = size / (2 * half);
    for (let start = 0; start < size; start += 2 * half) {
      for (let k = 0; k < half; k++) {
        const a = start + k, b = a + half, c = cos[k * stride], s = sin[k * stride];
        const x = re[b] * c + im[b] * s, y = im[b] * c - re[b] * s;
        re[b] = re[a] - x;
        im[b] = im[a] - y;
        re[a] += x;
        im[a] += y;
      }
    }
  }
}

/** A function that gives the spectrum around a sample on a log-frequency axis, in dB of full scale. */
function analyser(rate, lowestHz, rows = SPECTROGRAM.rows, frameS = SPECTROGRAM.frameS) {
  const length = Math.round(frameS * rate), size = 2 ** Math.ceil(Math.log2(length));
  const table = (count, value) => Float64Array.from({ length: count }, (_, i) => value(i));
  const taper = table(length, (i) => Math.sin((Math.PI * (i + 0.5)) / length) ** 2);
  const cos = table(size / 2, (i) => Math.cos((2 * Math.PI * i) / size));
  const sin = table(size / 2, (i) => Math.sin((2 * Math.PI * i) / size));
  const bins = table(rows + 1, (row) => (size / 2) * ((2 * lowestHz) / rate) ** (1 - row / rows));
  const re = new Float64Array(size), im = new Float64Array(size), levels = new Float64Array(rows);
  // One FFT takes both channels, as its real and imaginary parts. A bin and its mirror image then
  // hold the sum of their powers, which cannot cancel as a mix would.
  const squared = (bin) => re[bin] ** 2 + im[bin] ** 2;
  const power = (bin) => squared(bin) + squared((size - bin) % size);
  return ([left, right], centre) => {
    const start = Math.round(centre - length / 2), stop = Math.min(length, left.length - start);
    const top = (length / 8) ** 2 * (right ? 4 : 2);
    re.fill(0);
    im.fill(0);
    for (let i = Math.max(0, -start); i < stop; i++) {
      re[i] = taper[i] * left[start + i];
      if (right) im[i] = taper[i] * right[start + i];
    }
    fft(re, im, cos, sin);
    for (let row = 0; row < rows; row++) {
      const below = Math.floor(bins[row]), share = bins[row] - below;
      let level = power(below) ** (1 - share) * power(below + 1) ** share;
      for (let bin = below + 1; bin < bins[row + 1]; bin++) level = Math.max(level, power(bin));
      levels[row] = 10 * Math.log10(level / top + 1e-20);
    }
    return levels;
  };
}

/** An image with one column for each of `centres`. `peak` sets the scale, so that all versions share one. */
function spectra(analyse, channels, centres, peak) {
  const { rows, rangeDb } = SPECTROGRAM, columns = centres.length, topDb = 20 * Math.log10(peak);
  const shades = new Uint8ClampedArray(rows * columns);
  centres.forEach((centre, column) => {
    analyse(channels, centre).forEach((level, row) => (shades[row * columns + column] = 255 * (1 + (level - topDb) / rangeDb)));
  });
  return { rows, columns, shades };
}

function spectrogram(channels, rate, lowestHz, peak) {
  const { columns } = SPECTROGRAM;
  const centres = Array.from({ length: columns }, (_, column) => ((column + 0.5) / columns) * channels[0].length);
  return spectra(analyser(rate, lowestHz), channels, centres, peak);
}

function heatOf({ rows, columns, shades }) {
  const pixels = new ImageData(columns, rows);
  shades.forEach((shade, index) => {
    const place = (shade / 256) * (HEAT.length - 1), low = Math.floor(place);
    const at = 4 * ((rows - 1 - Math.floor(index / columns)) * columns + (index % columns));
    for (let c = 0; c < 3; c++) {
      pixels.data[at + c] = HEAT[low][c] + (place - low) * (HEAT[low + 1][c] - HEAT[low][c]);
    }
    pixels.data[at + 3] = 255;
  });
  return pixels;
}

function sheet(width, height) {
  return Object.assign(document.createElement("canvas"), { width, height });
}

/** Each mark's label and its share of the way up a log-frequency axis. */
function hertzMarks([lowest, highest]) {
  const marks = [[200, "200 Hz"], [1000, "1 kHz"], [5000, "5 kHz"]].filter(([mark]) => mark < highest);
  return marks.map(([mark, label]) => [Math.log(mark / lowest) / Math.log(highest / lowest), label]);
}

function drawHertz({ pen, height }, hertz) {
  for (const [share, label] of hertzMarks(hertz)) {
    const y = height * (1 - share);
    pen.fillStyle = `${colour("page")}b3`;
    pen.fillRect(0, y - 7, pen.measureText(label).width + 8, 14);
    pen.fillStyle = colour("text");
    pen.fillText(label, 4, y + 4);
  }
}

function drawImage(canvas, image, { smooth = false, hertz = null } = {}) {
  const source = sheet(image.columns, image.rows), area = surface(canvas);
  source.getContext("2d").putImageData(heatOf(image), 0, 0);
  area.pen.imageSmoothingEnabled = smooth;
  area.pen.drawImage(source, 0, 0, area.width, area.height);
  if (hertz) drawHertz(area, hertz);
}

/** Label the bottom edge at round values between `from` and `to`. */
function drawAxis({ pen, width, height }, from, to, unit) {
  const least = ((to - from) * 70) / width, decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((factor) => decade * factor >= least);
  pen.fillStyle = colour("dim");
  for (let n = Math.ceil(from / step); n * step < to - 0.6 * least; n++) {
    const x = ((n * step - from) / (to - from)) * width;
    pen.fillRect(x, height - 14, 1, 14);
    pen.fillText(`${+(n * step).toFixed(3)} ${unit}`, x + 4, height - 3);
  }
}

function drawTimeline(canvas, { channels, rate, peak, gaps, chosenGap, tint, startS = 0 }) {
  const area = surface(canvas), { pen, width, height } = area, { length } = channels[0];
  const scale = width / length, lane = 12, middle = (lane + height - 16) / 2;
  pen.fillStyle = tint;
  for (let x = 0; x < width; x++) {
    const level = peakOfAll(channels, Math.floor(x / scale), Math.min(length, Math.floor((x + 1) / scale)));
    const reach = Math.min(1, level / peak) * (middle - lane - 2);
    pen.fillRect(x, middle - reach, 1, 2 * reach);
  }
  pen.fillStyle = colour("lost");
  for (const [start, stop] of gaps) pen.fillRect(start * scale, 0, Math.max(1, (stop - start) * scale), lane);
  if (chosenGap) {
    pen.strokeStyle = colour("text");
    pen.strokeRect(chosenGap[0] * scale - 3, 0.5, (chosenGap[1] - chosenGap[0]) * scale + 6, height - 17);
  }
  drawAxis(area, startS, startS + length / rate, "s");
}

/** Fill between two curves, by each pixel's range of values. `xOf` places a sample. */
function drawBand(pen, lows, highs, xOf, yOf, weight) {
  const step = 1 / (xOf(1) - xOf(0));
  for (let x = 0; x * step < lows.length; x++) {
    let low = Infinity, high = -Infinity;
    for (let i = Math.floor(x * step); i < Math.min(lows.length, (x + 1) * step + 1); i++) {
      low = Math.min(low, lows[i]);
      high = Math.max(high, highs[i]);
    }
    pen.fillRect(Math.round(xOf(0)) + x, yOf(high) - weight / 2, 1, yOf(low) - yOf(high) + weight);
  }
}

/** The waveform as a line, or where it is dense, as a band. */
function drawWave(pen, samples, xOf, yOf, style, weight) {
  pen.strokeStyle = pen.fillStyle = style;
  if (MOST_SAMPLES_A_PIXEL * (xOf(1) - xOf(0)) < 1) return drawBand(pen, samples, samples, xOf, yOf, weight);
  pen.beginPath();
  samples.forEach((sample, i) => pen.lineTo(xOf(i), yOf(sample)));
  pen.lineJoin = "round";
  pen.lineWidth = weight;
  pen.stroke();
}

/** The truth, and over it `filled`, which starts at the sample `at`. A `small` one shows the gap alone. */
function drawZoom(canvas, { truth, filled, at, std, reach, rate, gaps, span: [start, stop], tint, small }) {
  const area = surface(canvas), { pen, width } = area, height = area.height - (small ? 0 : 16);
  const margin = small ? 0 : Math.round(Math.max(0.3 * (stop - start), 0.003 * rate));
  const from = Math.max(0, start - margin), to = Math.min(truth.length, stop + margin);
  const scale = width / (to - from), gain = (0.45 * height) / (Math.max(reach, peakOf(truth, from, to)) || 1);
  const yOf = (sample) => Math.min(height, height / 2 - gain * sample);
  const first = Math.max(from, at), xOf = (i) => (first - from + i) * scale;
  const shown = filled.subarray(first - at, to - at);
  pen.fillStyle = `${colour("lost")}1c`;
  for (const gap of small ? [] : gaps) pen.fillRect((gap[0] - from) * scale, 0, (gap[1] - gap[0]) * scale, height);
  if (std) {
    const edge = (sign) => shown.map((mean, i) => mean + sign * 2 * std[first - at + i]);
    pen.fillStyle = `${tint}4d`;
    drawBand(pen, edge(-1), edge(1), xOf, yOf, 0);
  }
  drawWave(pen, truth.subarray(from, to), (i) => i * scale, yOf, `${colour("dim")}b3`, small ? 1 : 3);
  drawWave(pen, shown, xOf, yOf, tint, small ? 1 : 1.5);
  if (small) return;
  const [unit, perSample] = to - from > 2 * rate ? ["s", 1 / rate] : ["ms", 1000 / rate];
  drawAxis(area, (from - start) * perSample, (to - start) * perSample, unit);
}

/** Two spectra in dB, each scaled to its own peak. */
function drawVariances(canvas, modelDb, trueDb, hertz) {
  const { pen, width, height } = surface(canvas), floor = height - 16;
  for (const [levels, style, weight] of [[trueDb, `${colour("dim")}b3`, 2], [modelDb ?? [], colour("model"), 1.5]]) {
    const top = Math.max(...levels), yOf = (level) => Math.min(floor, 8 + ((top - level) / SPECTROGRAM.rangeDb) * floor);
    drawWave(pen, levels, (i) => ((i + 0.5) * width) / trueDb.length, yOf, style, weight);
  }
  pen.fillStyle = colour("dim");
  for (const [share, label] of hertzMarks(hertz).filter(([share]) => share < 0.85)) {
    pen.fillRect(share * width, height - 14, 1, 14);
    pen.fillText(label, share * width + 4, height - 3);
  }
}
