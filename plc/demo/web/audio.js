// Samples from their text form, their scores, and the mixer that makes one version audible.

const SWITCH_S = 0.004; // long enough that the switch itself does not click

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}

function pcmOf(base64) {
  return new Int16Array(bytesOf(base64).buffer);
}

/** A Float32Array a channel. */
function channelsOf(interleaved, channels) {
  return Array.from({ length: channels }, (_, channel) => {
    const samples = new Float32Array(interleaved.length / channels);
    for (let i = 0; i < samples.length; i++) samples[i] = interleaved[i * channels + channel] / 32768;
    return samples;
  });
}

/** How close a fill is to the truth over these spans, and how loud beside it, in dB. */
function gapScore(truth, filled, spans) {
  let signal = 0, noise = 0, power = 0;
  truth.forEach((samples, channel) => {
    for (const [start, stop] of spans) {
      for (let i = start; i < stop; i++) {
        signal += samples[i] ** 2;
        noise += (samples[i] - filled[channel][i]) ** 2;
        power += filled[channel][i] ** 2;
      }
    }
  });
  return { snr: 10 * Math.log10(signal / noise), level: 10 * Math.log10(power / signal) };
}

/** All versions play in step, each into its own gain, so a switch cannot move the position. */
class Mixer {
  constructor(rate, versions, chosen) {
    // At the clip's own rate, since a buffer source resamples crudely and the context does it well.
    this.context = new AudioContext({ sampleRate: rate });
    this.gains = Array.from({ length: versions }, (_, index) => {
      const node = new GainNode(this.context, { gain: index === chosen ? 1 : 0 });
      node.connect(this.context.destination);
      return node;
    });
  }

  choose(chosen) {
    this.gains.forEach(({ gain }, index) => {
      gain.setTargetAtTime(index === chosen ? 1 : 0, this.context.currentTime, SWITCH_S);
    });
  }

  buffer(channels) {
    const buffer = this.context.createBuffer(channels.length, channels[0].length, this.context.sampleRate);
    channels.forEach((samples, channel) => buffer.copyToChannel(samples, channel));
    return buffer;
  }

  /** Play one buffer a version from the time `when`. */
  start(buffers, when, offset = 0, options = {}) {
    return buffers.map((buffer, index) => {
      const source = new AudioBufferSourceNode(this.context, { buffer, ...options });
      source.connect(this.gains[index]);
      source.start(when, offset);
      return source;
    });
  }
}
