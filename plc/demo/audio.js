// The versions' samples, and a player that runs them all in step with one of them audible.

const SWITCH_S = 0.004; // long enough that the switch itself does not click

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}

/** A Float32Array a channel: the clean clip with the version's own spans written over it. */
function decodeVersion(version, clean, channels) {
  const interleaved = clean.slice();
  const patch = new Int16Array(bytesOf(version.patch).buffer);
  let used = 0;
  for (const [start, stop] of version.spans) {
    const count = (stop - start) * channels;
    interleaved.set(patch.subarray(used, used + count), start * channels);
    used += count;
  }
  return Array.from({ length: channels }, (_, channel) => {
    const samples = new Float32Array(clean.length / channels);
    for (let i = 0; i < samples.length; i++) samples[i] = interleaved[i * channels + channel] / 32768;
    return samples;
  });
}

class Player {
  constructor(tracks, rate) {
    this.tracks = tracks;
    this.rate = rate;
    this.duration = tracks[0][0].length / rate;
    this.range = [0, this.duration];
    this.chosen = 0;
    this.offset = 0;
    this.sources = [];
  }

  get playing() {
    return this.sources.length > 0;
  }

  get position() {
    if (!this.playing) return this.offset;
    const [from, to] = this.range;
    const elapsed = Math.max(0, this.context.currentTime - this.startedAt);
    return from + ((this.offset - from + elapsed) % (to - from));
  }

  play() {
    if (!this.context) this.connect(); // browsers allow sound only after a click or a key
    this.context.resume();
    this.startedAt = this.context.currentTime + 0.02;
    const [loopStart, loopEnd] = this.range;
    this.sources = this.buffers.map((buffer, index) => {
      const source = new AudioBufferSourceNode(this.context, { buffer, loop: true, loopStart, loopEnd });
      source.connect(this.gains[index]);
      source.start(this.startedAt, this.offset);
      return source;
    });
  }

  pause() {
    this.offset = this.position;
    for (const source of this.sources.splice(0)) source.stop();
  }

  /** Go to `seconds`, and repeat `range` from then on. */
  seek(seconds, range) {
    const playing = this.playing;
    this.pause();
    this.range = range;
    this.offset = seconds >= range[0] && seconds < range[1] ? seconds : range[0];
    if (playing) this.play();
  }

  choose(chosen) {
    this.chosen = chosen;
    this.gains?.forEach(({ gain }, index) => {
      gain.setTargetAtTime(index === chosen ? 1 : 0, this.context.currentTime, SWITCH_S);
    });
  }

  connect() {
    // At the clip's own rate, since a buffer source resamples crudely and the context does it well.
    this.context = new AudioContext({ sampleRate: this.rate });
    this.buffers = this.tracks.map((channels) => {
      const buffer = this.context.createBuffer(channels.length, channels[0].length, this.rate);
      channels.forEach((samples, channel) => buffer.copyToChannel(samples, channel));
      return buffer;
    });
    this.gains = this.tracks.map((_, index) => {
      const node = new GainNode(this.context, { gain: index === this.chosen ? 1 : 0 });
      node.connect(this.context.destination);
      return node;
    });
  }
}
