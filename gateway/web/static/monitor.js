// The live frame monitor. It watches only while it is in view and not paused.

import { sleep, stream } from "./api.js";
import { byId, h, offer, show, table } from "./dom.js";
import { clock, count, counted } from "./format.js";

const KEPT = 5000;
const SHOWN = 150;
const LONGEST_SHOWN = 3 * 256; // characters of a frame's bytes

let frames = []; // the oldest first; one with `gap` stands for frames that were not received
let watch = null;
let inView = false;
let paused = false;
let state = "";
let pendingDraw = null;

const failed = (frame) => frame.note || /^(exception|NAK|error)\b/.test(frame.meaning);

function matching() {
  const text = byId("frame-search").value.trim().toLowerCase();
  const errorsOnly = byId("frame-errors").checked;
  const has = (frame) =>
    `${frame.line} ${frame.device} ${frame.meaning} ${frame.bytes}`.toLowerCase().includes(text);
  return frames.filter((frame) => frame.gap || ((!errorsOnly || failed(frame)) && has(frame)));
}

const COLUMNS = [
  ["Time", (f) => f.time && clock(f.time), "mono nowrap"],
  ["Line", (f) => f.line, "nowrap"],
  ["Device", (f) => f.device, "nowrap"],
  ["Way", (f) => f.direction && h(`span.way.${f.direction}`, f.direction.toUpperCase())],
  ["Meaning", (f) => f.gap ?? f.meaning, "meaning whole"],
  ["Bytes", (f) => shortened(f.bytes ?? ""), "mono bytes whole"],
];

const shortened = (text) => (text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}…` : text);

function draw() {
  clearTimeout(pendingDraw);
  pendingDraw = null;
  const rows = matching();
  const total = counted(rows.filter((frame) => !frame.gap).length, "frame");
  const more = rows.length > SHOWN && `; ${SHOWN} are shown, and the download has all`;
  show(byId("frame-count"), `${paused ? "Paused" : state} · ${total}, the newest first`, more);
  const tone = (frame) => (frame.gap ? "gap" : failed(frame) ? "failed" : "");
  show(byId("frames"), table(COLUMNS, rows.slice(-SHOWN).reverse(), tone));
}

function markGap(gap) {
  if (frames.length && !frames.at(-1).gap) frames.push({ gap });
}

async function follow(signal) {
  const query = { line: byId("frame-line").value, device: byId("frame-device").value };
  while (!signal.aborted) {
    try {
      for await (const batch of stream("frames", query, signal)) {
        if (signal.aborted) return;
        state = "Live";
        for (const each of batch) {
          frames.push(each.dropped ? { gap: `${count(each.dropped)} frames dropped` } : each);
        }
        frames = frames.slice(-KEPT);
        pendingDraw ??= setTimeout(draw, 200);
      }
      state = "Reconnecting";
    } catch (error) {
      if (signal.aborted) return;
      state = `Reconnecting (${error.message})`;
    }
    markGap("not connected");
    draw();
    await sleep(2);
  }
}

function restart() {
  if (watch) markGap("not watching");
  watch?.abort();
  watch = inView && !paused ? new AbortController() : null;
  state = "Connecting";
  if (watch) follow(watch.signal);
  draw();
}

/** A spreadsheet would take text that begins with one of these signs for a formula. */
function csvCell(text = "") {
  return `"${(/^\s*[=+\-@]|^[\t\r]/.test(text) ? `'${text}` : text).replaceAll('"', '""')}"`;
}

function download() {
  const heading = ["time", "line", "device", "direction", "protocol", "bytes", "meaning"];
  const rows = matching().map((f) => [
    f.time && new Date(1000 * f.time).toISOString(),
    ...[f.line, f.device, f.direction, f.protocol, f.bytes, f.gap ?? f.meaning],
  ]);
  const text = [heading, ...rows].map((row) => `${row.map((c) => csvCell(c)).join(",")}\r\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", ...text], { type: "text/csv" }));
  const stamp = new Date().toISOString().replace(/[-:]|\.\d+/g, "");
  h("a", { href, download: `frames-${stamp}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export function setMonitorInView(visible) {
  if (visible === inView) return;
  inView = visible;
  restart();
}

export function updateMonitor(status) {
  offer(byId("frame-line"), "All lines", Object.keys(status.lines));
  const devices = Object.keys(status.devices).filter((name) => status.devices[name].line);
  offer(byId("frame-device"), "All devices", devices);
}

byId("frame-line").onchange = byId("frame-device").onchange = () => {
  frames = [];
  restart();
};
byId("frame-search").oninput = byId("frame-errors").onchange = draw;
byId("frame-pause").onclick = ({ target }) => {
  paused = !paused;
  target.textContent = paused ? "Resume" : "Pause";
  restart();
};
byId("frame-clear").onclick = () => {
  frames = [];
  draw();
};
byId("frame-download").onclick = download;
