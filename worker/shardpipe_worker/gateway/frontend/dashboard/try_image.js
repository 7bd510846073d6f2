// The "Try an image" card. It sends an ordinary inference request, and renders the outputs.

const TOP_CLASSES = 5;
const SHOWN_VALUES = 8;
const PREVIEW_PIXELS = 380;
const SCALES = {
  imagenet: (value, channel) =>
    (value / 255 - [0.485, 0.456, 0.406][channel]) / [0.229, 0.224, 0.225][channel],
  unit: (value) => value / 255,
  signed: (value) => value / 127.5 - 1,
  bytes: (value) => value,
};
const SEQUENCE_ID = `page-${Math.random().toString(36).slice(2)}`;

let chosenFile = null;
let requestCount = 0;

function showTryImage({ image, inputs }) {
  byId("takes-image").hidden = !image;
  byId("no-image").hidden = Boolean(image);
  byId("scaling").hidden = !image?.datatype.startsWith("FP");
  const takes = `This pipeline does not take an image, but ${inputs.join(", ") || "no input"}.`;
  setText("no-image", `${takes} To try it with sample values, run: shardpipe infer`);
}

function drawScaled(canvas, bitmap, width, height) {
  Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.imageSmoothingQuality = "high";
  context.fillStyle = "white";
  context.fillRect(0, 0, width, height);
  context.drawImage(bitmap, 0, 0, width, height);
  return context;
}

function toTensorData(bitmap, { shape, datatype, isChannelsFirst }) {
  const [a, b, c] = shape.slice(-3);
  const [channels, height, width] = isChannelsFirst ? [a, b, c] : [c, a, b];
  const context = drawScaled(document.createElement("canvas"), bitmap, width, height);
  const rgba = context.getImageData(0, 0, width, height).data;
  const scale = SCALES[datatype === "UINT8" ? "bytes" : byId("scale").value];
  const values = new Array(channels * height * width);
  for (let pixel = 0; pixel < height * width; pixel++) {
    const [red, green, blue] = rgba.subarray(4 * pixel, 4 * pixel + 3);
    const grey = Math.round(0.299 * red + 0.587 * green + 0.114 * blue);
    (channels === 1 ? [grey] : [red, green, blue]).forEach((value, channel) => {
      const at = isChannelsFirst ? channel * height * width + pixel : pixel * channels + channel;
      values[at] = Math.round(scale(value, channel) * 1e4) / 1e4;
    });
  }
  return values;
}

function buildRequest(file, bitmap, { image, hasWindows }) {
  const input = { name: image.name, datatype: image.datatype, shape: image.shape };
  const fields = { inputs: [input], parameters: hasWindows ? { sequence_id: SEQUENCE_ID } : {} };
  if (image.datatype !== "BYTES") {
    if (!bitmap) throw new Error("This browser can't read that file as an image.");
    input.data = toTensorData(bitmap, image);
    return { body: JSON.stringify(fields) };
  }
  const length = new DataView(new ArrayBuffer(4));
  length.setUint32(0, file.size, true);
  input.parameters = { binary_data_size: length.byteLength + file.size };
  const json = new Blob([JSON.stringify(fields)]);
  const headers = { "Inference-Header-Content-Length": json.size };
  return { body: new Blob([json, length, file]), headers };
}

function rounded(value) {
  return typeof value === "number" && !Number.isInteger(value) ? +value.toPrecision(4) : value;
}

// `rows` are pairs of a name and a score, best first.
function ranking(rows) {
  const areProbabilities = rows.every(([, score]) => score >= 0 && score <= 1);
  const cells = rows.flatMap(([name, score]) => {
    const bar = element("span", "bar");
    const fraction = areProbabilities ? score : Math.max(0, score) / Math.abs(rows[0][1]) || 0;
    bar.style.setProperty("--share", `${100 * fraction}%`);
    const text = areProbabilities ? `${(100 * score).toFixed(1)}%` : String(rounded(score));
    return [element("span", "", name), bar, element("span", "", text)];
  });
  return element("div", "ranking", ...cells);
}

function* renderOutput({ name, datatype, shape, data }) {
  yield element("h3", "", name, " ", element("span", "faint", `${datatype} [${shape.join(", ")}]`));
  if (datatype.startsWith("FP") && data.length > 1 && shape.includes(data.length)) {
    const scores = data.map((score, index) => [`class ${index}`, Number(score)]);
    yield ranking(scores.sort((a, b) => b[1] - a[1]).slice(0, TOP_CLASSES));
  } else {
    const more = data.length > SHOWN_VALUES ? ", …" : "";
    yield element("p", "", data.slice(0, SHOWN_VALUES).map(rounded).join(", ") + more);
  }
}

function* renderOutputs(outputs) {
  // A labels step returns names, followed by scores of the same shape.
  const rest = [...outputs];
  while (rest.length) {
    const output = rest.shift();
    const isPair = rest[0]?.datatype === "FP32" && String(rest[0].shape) === String(output.shape);
    if (output.datatype === "BYTES" && isPair) {
      const scores = rest.shift().data;
      yield ranking(output.data.slice(0, 2 * TOP_CLASSES).map((name, index) => [name, Number(scores[index])]));
    } else {
      yield* renderOutput(output);
    }
  }
}

async function inferAndRender(file, isCurrent) {
  const { name, plan } = latestOverview;
  const bitmap = await createImageBitmap(file).catch(() => null);
  if (!isCurrent()) return [];
  byId("preview").hidden = !bitmap;
  if (bitmap) {
    const zoom = PREVIEW_PIXELS / Math.max(bitmap.width, bitmap.height);
    drawScaled(byId("preview"), bitmap, Math.ceil(bitmap.width * zoom), Math.ceil(bitmap.height * zoom));
  }
  const request = { method: "POST", ...buildRequest(file, bitmap, plan) };
  const started = performance.now();
  const reply = await fetchWithToken(`v2/models/${encodeURIComponent(name)}/infer`, request);
  const body = await reply.json().catch(() => ({}));
  if (!reply.ok) throw new Error(body.error ?? `The request failed with status ${reply.status}.`);
  let note = `Answered in ${formatDuration((performance.now() - started) / 1000)}.`;
  if (plan.hasWindows) note += " Each image is one frame of a stream. Some outputs need several.";
  else if (!body.outputs.length) note += " No step with an output ran for this image.";
  return [...renderOutputs(body.outputs), element("p", "faint", note)];
}

async function tryFile(file) {
  if (!file) return;
  chosenFile = file;
  const number = ++requestCount;
  const isCurrent = () => number === requestCount;
  setText("file-name", file.name);
  byId("answer").replaceChildren(element("p", "faint", "Running…"));
  const parts = await inferAndRender(file, isCurrent).catch(({ message }) => [element("p", "error", message)]);
  if (isCurrent()) byId("answer").replaceChildren(...parts);
}

// The file input covers the drop zone, so the browser itself handles a dropped file.
byId("file").addEventListener("change", ({ target }) => {
  tryFile(target.files[0]);
  target.value = ""; // Otherwise, choosing the same file again would fire no event.
});
byId("scale").addEventListener("change", () => tryFile(chosenFile));
