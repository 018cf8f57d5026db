// Drawing on canvases. An image is {rows, columns, shades}, with row 0 at the bottom.

const HEAT = [[13, 17, 23], [45, 24, 96], [132, 38, 129], [222, 73, 104], [254, 159, 109], [252, 253, 191]];
const SPECTROGRAM = { rows: 200, columns: 1400, frameS: 0.032, rangeDb: 72 };
const MOST_SAMPLES_A_PIXEL = 8; // a denser line looks like a band, and takes seconds to stroke

function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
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

/** A log-frequency spectrogram. `peak` sets the scale, so that all versions share one. */
function spectrogram([left, right], rate, lowestHz, peak) {
  const { rows, columns, frameS, rangeDb } = SPECTROGRAM;
  const length = Math.round(frameS * rate), size = 2 ** Math.ceil(Math.log2(length));
  const table = (count, value) => Float64Array.from({ length: count }, (_, i) => value(i));
  const taper = table(length, (i) => Math.sin((Math.PI * (i + 0.5)) / length) ** 2);
  const cos = table(size / 2, (i) => Math.cos((2 * Math.PI * i) / size));
  const sin = table(size / 2, (i) => Math.sin((2 * Math.PI * i) / size));
  const bins = table(rows + 1, (row) => (size / 2) * ((2 * lowestHz) / rate) ** (1 - row / rows));
  const top = ((peak * length) / 8) ** 2;
  const re = new Float64Array(size), im = new Float64Array(size);
  // One FFT takes both channels, as its real and imaginary parts. A bin and its mirror image then
  // hold the sum of their powers, which cannot cancel as a mix would.
  const squared = (bin) => re[bin] ** 2 + im[bin] ** 2;
  const power = (bin) => (squared(bin) + squared((size - bin) % size)) / (right ? 4 : 2);
  const shades = new Uint8ClampedArray(rows * columns);
  for (let column = 0; column < columns; column++) {
    const start = Math.round(((column + 0.5) / columns) * left.length - length / 2);
    re.fill(0);
    im.fill(0);
    const stop = Math.min(length, left.length - start);
    for (let i = Math.max(0, -start); i < stop; i++) {
      re[i] = taper[i] * left[start + i];
      if (right) im[i] = taper[i] * right[start + i];
    }
    fft(re, im, cos, sin);
    for (let row = 0; row < rows; row++) {
      const below = Math.floor(bins[row]), share = bins[row] - below;
      let level = power(below) ** (1 - share) * power(below + 1) ** share;
      for (let bin = below + 1; bin < bins[row + 1]; bin++) level = Math.max(level, power(bin));
      shades[row * columns + column] = 255 * (1 + (10 * Math.log10(level / top)) / rangeDb);
    }
  }
  return { rows, columns, shades };
}

function drawImage(canvas, { rows, columns, shades }, { smooth = false, hertz = null } = {}) {
  const pixels = new ImageData(columns, rows);
  shades.forEach((shade, index) => {
    const place = (shade / 256) * (HEAT.length - 1), low = Math.floor(place);
    const at = 4 * ((rows - 1 - Math.floor(index / columns)) * columns + (index % columns));
    for (let c = 0; c < 3; c++) {
      pixels.data[at + c] = HEAT[low][c] + (place - low) * (HEAT[low + 1][c] - HEAT[low][c]);
    }
    pixels.data[at + 3] = 255;
  });
  const source = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  source.getContext("2d").putImageData(pixels, 0, 0);
  const { pen, width, height } = surface(canvas);
  pen.imageSmoothingEnabled = smooth;
  pen.drawImage(source, 0, 0, width, height);
  if (!hertz) return;
  for (const [mark, label] of [[200, "200 Hz"], [1000, "1 kHz"], [5000, "5 kHz"]]) {
    const y = height * (1 - Math.log(mark / hertz[0]) / Math.log(hertz[1] / hertz[0]));
    pen.fillStyle = `${colour("page")}b3`;
    pen.fillRect(0, y - 7, pen.measureText(label).width + 8, 14);
    pen.fillStyle = colour("text");
    pen.fillText(label, 4, y + 4);
  }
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

function drawTimeline(canvas, { channels, rate, peak, gaps, chosenGap, tint }) {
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
  drawAxis(area, 0, length / rate, "s");
}

/** The waveform as a line, or where it is dense, as each pixel's range of values. */
function drawWave({ pen, width }, samples, yOf, style, weight) {
  const step = samples.length / width;
  pen.strokeStyle = pen.fillStyle = style;
  if (step <= MOST_SAMPLES_A_PIXEL) {
    pen.beginPath();
    samples.forEach((sample, i) => pen.lineTo(i / step, yOf(sample)));
    pen.lineJoin = "round";
    pen.lineWidth = weight;
    pen.stroke();
    return;
  }
  for (let x = 0; x < width; x++) {
    let low = Infinity, high = -Infinity;
    for (const sample of samples.subarray(x * step, (x + 1) * step + 1)) {
      low = Math.min(low, sample);
      high = Math.max(high, sample);
    }
    pen.fillRect(x, yOf(high) - weight / 2, 1, yOf(low) - yOf(high) + weight);
  }
}

function drawZoom(canvas, { truth, filled, rate, gaps, span: [start, stop], tint }) {
  const area = surface(canvas), { pen, width, height } = area;
  const margin = Math.round(Math.max(0.3 * (stop - start), 0.003 * rate));
  const from = Math.max(0, start - margin), to = Math.min(truth.length, stop + margin);
  const scale = width / (to - from), middle = (height - 16) / 2;
  const gain = (0.92 * middle) / (Math.max(peakOf(truth, from, to), peakOf(filled, from, to)) || 1);
  pen.fillStyle = `${colour("lost")}24`;
  for (const gap of gaps) pen.fillRect((gap[0] - from) * scale, 0, (gap[1] - gap[0]) * scale, height - 16);
  const yOf = (sample) => middle - gain * sample;
  drawWave(area, truth.subarray(from, to), yOf, `${colour("dim")}b3`, 3);
  drawWave(area, filled.subarray(from, to), yOf, tint, 1.5);
  const [unit, perSample] = to - from > 2 * rate ? ["s", 1 / rate] : ["ms", 1000 / rate];
  drawAxis(area, (from - start) * perSample, (to - start) * perSample, unit);
}
