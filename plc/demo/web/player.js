// The static page's audio: whole clips, which can be sought and looped.

/** The clean clip with the version's own spans written over it. */
function decodeVersion(version, clean, channels) {
  const interleaved = clean.slice(), patch = pcmOf(version.patch);
  let used = 0;
  for (const [start, stop] of version.spans) {
    const count = (stop - start) * channels;
    interleaved.set(patch.subarray(used, used + count), start * channels);
    used += count;
  }
  return channelsOf(interleaved, channels);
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
    const elapsed = Math.max(0, this.mixer.context.currentTime - this.startedAt);
    return from + ((this.offset - from + elapsed) % (to - from));
  }

  play() {
    // Only now, as browsers allow sound only after a click or a key.
    this.mixer ??= new Mixer(this.rate, this.tracks.length, this.chosen);
    this.buffers ??= this.tracks.map((channels) => this.mixer.buffer(channels));
    this.mixer.context.resume();
    this.startedAt = this.mixer.context.currentTime + 0.02;
    const [loopStart, loopEnd] = this.range;
    this.sources = this.mixer.start(this.buffers, this.startedAt, this.offset, { loop: true, loopStart, loopEnd });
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
    this.mixer?.choose(chosen);
  }
}
