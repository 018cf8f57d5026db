// The lab's stream: it asks the server for packets just ahead of the ear, and keeps the last few seconds.

const LEAD_S = 0.25; // queued for the speaker; less makes a change heard sooner, and stutters sooner
const BATCH_S = 0.06; // the least audio in one answer; less makes more requests
const RESTART_S = 0.16; // before the first sound, and after the queue has run dry
const KEPT_S = 10;
const SPOKEN_BATCH_S = 0.04, MOST_SPOKEN_S = 0.5;
const TAP = `registerProcessor("tap", class extends AudioWorkletProcessor {
  process([[samples]]) {
    if (samples) this.port.postMessage(samples);
    return true;
  }
});`;

async function post(path, body) {
  const response = await fetch(path, { method: "POST", body });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

/** The recent past of every version. Positions count from the stream's start, and `tracks` start at `base`. */
class Tape {
  constructor(rate, channels) {
    this.rate = rate;
    this.base = -KEPT_S * rate;
    this.end = 0;
    this.tracks = versions.map(() => Array.from({ length: channels }, () => new Float32Array(2 * KEPT_S * rate)));
    this.peak = 0.01;
    this.packets = [];
    this.gaps = [];
    this.batches = [];
  }

  /** Add an answer of the server's, whose audio is in `tracks`. */
  append({ packets, explained, model, cpuS }, tracks) {
    const start = this.end, count = tracks[0][0].length;
    if (start + count - this.base > this.tracks[0][0].length) this.forget();
    tracks.forEach((track, version) => {
      track.forEach((samples, channel) => this.tracks[version][channel].set(samples, start - this.base));
    });
    this.peak = Math.max(this.peak, peakOfAll(tracks[0]));
    for (const [size, state, waiting] of packets) {
      const packet = { start: this.end, stop: (this.end += size), state, waiting }, gap = this.gaps.at(-1);
      this.packets.push(packet);
      if (state === "here") continue;
      if (gap?.stop === packet.start) gap.stop = packet.stop;
      else this.gaps.push({ start: packet.start, stop: packet.stop });
    }
    for (const each of explained) {
      const gap = this.gaps.findLast(({ start }) => start <= each.position);
      if (gap) gap.explained = each;
    }
    this.batches.push({ start, stop: this.end, model, cpuS });
  }

  forget() {
    const base = this.end - KEPT_S * this.rate;
    for (const samples of this.tracks.flat()) samples.copyWithin(0, base - this.base);
    this.base = base;
    for (const name of ["packets", "gaps", "batches"]) this[name] = this[name].filter(({ stop }) => stop > base);
  }

  /** Views of every version between two positions, and the gaps there, counted from the first. */
  between(from, to) {
    const cut = (samples) => samples.subarray(from - this.base, to - this.base);
    const gaps = this.gaps.filter(({ start, stop }) => stop > from && start < to);
    return {
      tracks: this.tracks.map((channels) => channels.map(cut)),
      gaps: gaps.map(({ start, stop }) => [Math.max(start, from) - from, Math.min(stop, to) - from]),
    };
  }
}

/** One source's audio, from the server to the speaker. */
class Stream {
  constructor(tab, { rate, channels }) {
    Object.assign(this, { tab, rate, channels });
    this.tape = new Tape(rate, channels);
    this.origin = -Infinity; // the audio clock's frame at which position 0 plays
    this.reached = 0;
    this.stalledAt = -Infinity; // the last position that came too late for the speaker
    this.playing = false;
    this.spoken = [];
  }

  get frame() {
    return Math.round(this.mixer.context.currentTime * this.rate);
  }

  get leadS() {
    return (this.origin + this.tape.end - this.frame) / this.rate;
  }

  /** The position that is being heard. */
  get heard() {
    this.reached = Math.min(this.tape.end, this.mixer ? Math.max(this.reached, this.frame - this.origin) : Infinity);
    return this.reached;
  }

  get hungry() {
    if (!this.playing) return false;
    return this.microphone ? this.spoken.length >= SPOKEN_BATCH_S * this.rate : this.leadS < LEAD_S;
  }

  play(version) {
    if (this.closed) return;
    this.mixer ??= new Mixer(this.rate, versions.length, version);
    this.mixer.context.resume().catch((error) => {
      if (!this.closed) throw error; // closing rejects a start that is under way
    });
    this.playing = true;
  }

  pause() {
    // A request that fails as the command ends pauses a stream that is already closed.
    if (!this.closed) this.mixer?.context.suspend();
    this.playing = false;
  }

  close() {
    if (this.closed) return;
    this.closed = true;
    this.microphone?.getTracks().forEach((track) => track.stop());
    this.mixer?.context.close();
    this.playing = false;
  }

  async listen(microphone) {
    this.microphone = microphone;
    const { context } = this.mixer;
    await context.audioWorklet.addModule(URL.createObjectURL(new Blob([TAP], { type: "text/javascript" })));
    const tap = new AudioWorkletNode(context, "tap", { numberOfOutputs: 0, channelCount: 1, channelCountMode: "explicit" });
    tap.port.onmessage = ({ data: samples }) => {
      if (this.spoken.length < MOST_SPOKEN_S * this.rate) this.spoken.push(...samples);
    };
    this.input = context.createMediaStreamSource(microphone);
    this.input.connect(tap);
  }

  /** Fetch the next packets, and queue them right behind the last. */
  async advance(controls, seconds = Math.max(BATCH_S, LEAD_S - Math.max(0, this.leadS))) {
    const pcm = Int16Array.from(this.spoken.splice(0), (sample) => Math.max(-32768, Math.min(32767, 32768 * sample)));
    const microphone = btoa(Array.from(new Uint8Array(pcm.buffer), (byte) => String.fromCharCode(byte)).join(""));
    const answer = await (await post(`/play/${this.tab}`, JSON.stringify({ ...controls, seconds, microphone }))).json();
    if (!answer.packets.length) return;
    const tracks = answer.audio.map((text) => channelsOf(pcmOf(text), this.channels));
    if (this.mixer) this.queue(tracks);
    this.tape.append(answer, tracks);
  }

  queue(tracks) {
    if (this.leadS <= 0) {
      if (this.tape.end) this.stalledAt = this.tape.end;
      this.origin = this.frame + Math.round(RESTART_S * this.rate) - this.tape.end;
    }
    // A microphone does not wait, so what has piled up behind a stall is skipped.
    if (this.microphone && this.leadS > LEAD_S) this.origin -= tracks[0][0].length;
    else this.mixer.start(tracks.map((track) => this.mixer.buffer(track)), (this.origin + this.tape.end) / this.rate);
  }
}
