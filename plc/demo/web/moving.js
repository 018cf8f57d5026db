// The lab's moving pictures: the spectrograms as they scroll, and the ring buffer.

const SHOWN_S = 5, COLUMNS_A_SECOND = 100;
const SHEET_COLUMNS = 2 * SHOWN_S * COLUMNS_A_SECOND;
const TURN_S = 0.8; // of the ring's hand

/** A spectrogram of each version, on sheets that wrap round. */
class Scroll {
  constructor(tape) {
    this.tape = tape;
    this.hop = tape.rate / COLUMNS_A_SECOND;
    this.analyse = analyser(tape.rate, data.lowestHz);
    this.sheets = versions.map(() => sheet(SHEET_COLUMNS, SPECTROGRAM.rows));
    this.done = versions.map(() => 0);
  }

  /** Work out the version's columns up to `last`, as far as their frames have come. */
  extend(version, last) {
    const { tape, hop } = this, pen = this.sheets[version].getContext("2d");
    const ready = Math.min(last, Math.floor((tape.end - (SPECTROGRAM.frameS * tape.rate) / 2) / hop));
    let column = Math.max(this.done[version], last - SHOWN_S * COLUMNS_A_SECOND);
    for (; column < ready; column++) {
      const image = spectra(this.analyse, tape.tracks[version], [(column + 0.5) * hop - tape.base], tape.peak);
      pen.putImageData(heatOf(image), column % SHEET_COLUMNS, 0);
    }
    return (this.done[version] = column);
  }

  draw(canvas, version, heard) {
    const last = Math.floor(heard / this.hop), first = last - SHOWN_S * COLUMNS_A_SECOND;
    const done = this.extend(version, last), area = surface(canvas), { pen, width, height } = area;
    const scale = width / (last - first), turn = Math.floor(first / SHEET_COLUMNS) * SHEET_COLUMNS;
    for (const start of [turn, turn + SHEET_COLUMNS].filter((column) => column >= 0)) {
      pen.drawImage(this.sheets[version], (start - first) * scale, 0, SHEET_COLUMNS * scale, height);
    }
    pen.clearRect((done - first) * scale, 0, width, height);
    drawHertz(area, [data.lowestHz, this.tape.rate / 2]);
  }
}

function drawRing(canvas, { packets, rate }, heard) {
  const { pen, width, height } = surface(canvas), radius = width / 2 - 18;
  const current = packets.findLast(({ start }) => start <= heard);
  const waiting = current?.waiting ?? [], ahead = waiting.reduce((sum, [size]) => sum + size, 0);
  const turn = Math.max(TURN_S * rate, 2 * ahead), angle = (position) => 2 * Math.PI * (position / turn - 0.25);
  const arc = (start, stop, tint, weight) => {
    pen.beginPath();
    pen.arc(0, 0, radius, angle(start), angle(stop - Math.min(0.2 * (stop - start), 0.004 * turn)));
    pen.strokeStyle = colour(tint);
    pen.lineWidth = weight;
    pen.stroke();
  };
  pen.translate(width / 2, height / 2);
  arc(0, turn, "page", 22);
  if (!current) return;
  const oldest = current.stop + ahead - 0.96 * turn;
  for (const { start, stop, state } of packets.filter(({ start }) => start >= oldest && start <= heard)) {
    arc(start, stop, { here: "past", late: "guess", lost: "lost" }[state], 16);
  }
  let position = current.stop;
  for (const [size, state] of waiting) {
    arc(position, (position += size), { here: "model", late: "guess", lost: "lost" }[state], 28);
  }
  pen.textAlign = "center";
  pen.fillStyle = colour("dim");
  pen.fillText("waiting", 0, 20);
  pen.fillStyle = colour("text");
  pen.font = "600 20px system-ui, sans-serif";
  pen.fillText(`${waiting.filter(([, state]) => state === "here").length} of ${waiting.length}`, 0, 3);
  pen.rotate(angle(heard));
  pen.fillRect(radius - 26, -1.5, 44, 3);
}
