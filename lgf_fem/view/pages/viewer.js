// Draws triangles on a plain canvas, pixel by pixel. So it needs no graphics driver, and what it shows can be printed.
// A scene lies around the origin and has a diagonal of 1. The projection is parallel.
"use strict";

const COLOURS = { body: [203, 210, 220], inside: [120, 128, 140], support: [47, 111, 219], load: [240, 138, 36],
  "kept solid": [88, 179, 104], "kept void": [107, 114, 128], heat: [168, 85, 247], selected: [250, 214, 60] };
const ARROW = { colour: "#b3261e", pixels: 70 };
// Facets that turn by less than about 40 degrees are shaded as one smooth surface.
const SMOOTH = 0.77;

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const unit = (a) => a.map((one) => one / (Math.hypot(...a) || 1));
const turned = (a, b, angle) => a.map((one, k) => one * Math.cos(angle) + b[k] * Math.sin(angle));
const css = (colour) => `rgb(${colour})`;

// What `packed` of rendering.py has made.
async function unpack({ kind, step, data }) {
  const text = atob(data), bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const Kind = { uint8: Uint8Array, int8: Int8Array, int16: Int16Array, uint32: Uint32Array }[kind];
  const numbers = new Kind(await new Response(stream).arrayBuffer());
  return step === 1 ? numbers : Float32Array.from(numbers).map((one) => one * step);
}

// A normal for each corner of each triangle.
function cornerNormals(points, triangles) {
  const count = triangles.length / 3, facets = [], around = Array.from({ length: points.length / 3 }, () => []);
  const side = (from, to) => [0, 1, 2].map((axis) => points[3 * to + axis] - points[3 * from + axis]);
  for (let t = 0; t < count; t++) {
    const [a, b, c] = triangles.subarray(3 * t, 3 * t + 3);
    facets.push(unit(cross(side(a, b), side(a, c))));
    for (const node of [a, b, c]) around[node].push(facets[t]);
  }
  const normals = new Float32Array(9 * count);
  triangles.forEach((node, corner) => {
    const own = facets[Math.floor(corner / 3)], sum = [0, 0, 0];
    for (const other of around[node]) if (dot(own, other) > SMOOTH) for (let k = 0; k < 3; k++) sum[k] += other[k];
    normals.set(unit(sum), 3 * corner);
  });
  return normals;
}

// The pixels of one picture, with the depth and the face that each shows.
class Raster {
  constructor(width, height) {
    this.image = new ImageData(width, height);
    this.depths = new Float32Array(width * height).fill(-Infinity);
    this.faces = new Uint32Array(width * height);
  }

  // A body has `points`, `triangles` and their `normals`. Each triangle may have one of `faces`, and `paint` may give
  // it a colour. Otherwise `values` from 0 to 1 pick a colour from the `palette`, whose last is for those above.
  // Only what has negative `heights` is drawn. Its `lift` brings it in front of what it lies on.
  draw(body, screen, light) {
    const { triangles, normals, values, palette, heights, faces, paint, lift = 0 } = body;
    const { width, height, data } = this.image, depths = this.depths;
    const shade = (corner) => {
      const k = 3 * corner;
      return 0.42 + 0.6 * Math.abs(normals[k] * light[0] + normals[k + 1] * light[1] + normals[k + 2] * light[2]);
    };
    for (let t = 0; t < triangles.length / 3; t++) {
      const a = triangles[3 * t], b = triangles[3 * t + 1], c = triangles[3 * t + 2];
      if (heights && heights[a] > 0 && heights[b] > 0 && heights[c] > 0) continue;
      const ax = screen[3 * a], ay = screen[3 * a + 1], bx = screen[3 * b] - ax, by = screen[3 * b + 1] - ay;
      const cx = screen[3 * c] - ax, cy = screen[3 * c + 1] - ay, area = bx * cy - by * cx;
      const isBack = area > 0 && body.isClosed;
      if (!area || (isBack && !heights)) continue;
      const left = Math.max(Math.ceil(ax + Math.min(0, bx, cx)), 0), right = Math.min(ax + Math.max(0, bx, cx), width - 1);
      const top = Math.max(Math.ceil(ay + Math.min(0, by, cy)), 0), bottom = Math.min(ay + Math.max(0, by, cy), height - 1);
      if (left > right || top > bottom) continue;
      const fixed = isBack ? COLOURS.inside : paint?.(t) ?? (values ? null : COLOURS.body);
      const sa = normals ? shade(3 * t) : 1, sb = normals ? shade(3 * t + 1) : 1, sc = normals ? shade(3 * t + 2) : 1;
      for (let y = top; y <= bottom; y++) {
        for (let x = left; x <= right; x++) {
          const v = ((x - ax) * cy - (y - ay) * cx) / area, w = (bx * (y - ay) - by * (x - ax)) / area, u = 1 - v - w;
          if (u < -1e-5 || v < -1e-5 || w < -1e-5) continue;
          const pixel = y * width + x, depth = lift + u * screen[3 * a + 2] + v * screen[3 * b + 2] + w * screen[3 * c + 2];
          if (depth <= depths[pixel] || (heights && u * heights[a] + v * heights[b] + w * heights[c] > 0)) continue;
          const value = fixed ? 0 : u * values[a] + v * values[b] + w * values[c];
          const colour = fixed ?? palette[value > 1.001 ? 256 : Math.min(Math.max(value * 256, 0), 255) | 0];
          const brightness = u * sa + v * sb + w * sc;
          for (let k = 0; k < 3; k++) data[4 * pixel + k] = colour[k] * brightness;
          data[4 * pixel + 3] = 255;
          depths[pixel] = depth;
          if (faces) this.faces[pixel] = faces[t];
        }
      }
    }
  }

  // Darkens where two faces meet, and where the depth jumps by more than `step`.
  outline(step) {
    const { width, data } = this.image, { depths, faces } = this;
    const differs = (one, other) => faces[one] !== faces[other] || depths[one] - depths[other] > step;
    for (let pixel = width; pixel < depths.length - width; pixel++) {
      if (depths[pixel] === -Infinity) continue;
      const isAhead = depths[pixel] - Math.min(depths[pixel - 1], depths[pixel - width]) > step;
      if (isAhead || differs(pixel, pixel + 1) || differs(pixel, pixel + width)) {
        for (let k = 0; k < 3; k++) data[4 * pixel + k] *= 0.4;
      }
    }
  }
}

// Shows a scene: its `bodies`, and over them `dots`, `arrows` and `labels`. A flat one lies `across` an axis.
class Viewer {
  constructor(canvas, across, onClick = () => {}) {
    Object.assign(this, { canvas, across, onClick, scene: { bodies: [] }, pointers: new Map() });
    this.reset();
    new ResizeObserver(() => this.redraw()).observe(canvas);
    canvas.addEventListener("pointerdown", (event) => this.press(event));
    canvas.addEventListener("pointermove", (event) => this.drag(event));
    for (const kind of ["pointerup", "pointercancel"]) canvas.addEventListener(kind, (event) => this.release(event));
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    canvas.addEventListener("keydown", (event) => this.key(event));
    // The page scrolls past the picture until that has been clicked.
    canvas.addEventListener("wheel", (event) => {
      if (document.activeElement !== canvas) return;
      event.preventDefault();
      this.magnify(Math.exp(-event.deltaY / 600), event.offsetX, event.offsetY);
    });
  }

  reset() {
    const axes = [[1, 0, 0], [0, 1, 0], [0, 0, 1]], inPlane = axes.filter((_, axis) => axis !== this.across);
    const towards = this.across === null ? unit([0.55, -1, 0.75]) : cross(...inPlane);
    this.right = this.across === null ? unit(cross(axes[2], towards)) : inPlane[0];
    this.up = cross(towards, this.right);
    this.zoom = null;
    this.redraw();
  }

  show(scene) {
    this.scene = scene;
    this.redraw();
  }

  // Fills the canvas with the first body, as it is seen now.
  fit() {
    const { points } = this.scene.bodies[0], spans = [this.right, this.up].map((axis) => {
      let low = Infinity, high = -Infinity;
      for (let k = 0; k < points.length; k += 3) {
        const along = axis[0] * points[k] + axis[1] * points[k + 1] + axis[2] * points[k + 2];
        [low, high] = [Math.min(low, along), Math.max(high, along)];
      }
      return [low, high];
    });
    const { clientWidth, clientHeight } = this.canvas, [across, along] = spans.map(([low, high]) => high - low);
    this.zoom = 0.76 * Math.min(clientWidth / across, clientHeight / along) / clientWidth;
    this.middle = spans.map(([low, high]) => (low + high) / 2);
  }

  get pixels() { return this.zoom * this.canvas.clientWidth; }

  // For each point its two coordinates on the canvas, with `density` pixels for each of the page; and its depth.
  project(points, density = 1) {
    const { right, up } = this, towards = cross(right, up), screen = new Float32Array(points.length);
    const scale = density * this.pixels, [x, y] = [this.canvas.clientWidth, this.canvas.clientHeight];
    for (let k = 0; k < points.length; k += 3) {
      const point = [points[k], points[k + 1], points[k + 2]];
      screen[k] = density * x / 2 + scale * (dot(point, right) - this.middle[0]);
      screen[k + 1] = density * y / 2 - scale * (dot(point, up) - this.middle[1]);
      screen[k + 2] = dot(point, towards);
    }
    return screen;
  }

  // While it moves, it is drawn with fewer pixels.
  redraw(isMoving = false) {
    cancelAnimationFrame(this.frame);
    clearTimeout(this.rest);
    this.frame = requestAnimationFrame(() => this.draw(isMoving ? 1 : 2));
    if (isMoving) this.rest = setTimeout(() => this.redraw(), 200);
  }

  draw(density) {
    const { canvas, scene } = this;
    if (!scene.bodies.length || !canvas.clientWidth) return;
    if (this.zoom === null) this.fit();
    [canvas.width, canvas.height] = [density * canvas.clientWidth, density * canvas.clientHeight];
    const raster = new Raster(canvas.width, canvas.height), towards = cross(this.right, this.up);
    const light = this.across === null ? unit(towards.map((one, k) => one + 0.45 * this.up[k] - 0.3 * this.right[k])) : towards;
    for (const body of scene.bodies) raster.draw(body, this.project(body.points, density), light);
    raster.outline(14 / (density * this.pixels));
    Object.assign(this, { raster, density });
    const pen = canvas.getContext("2d");
    pen.putImageData(raster.image, 0, 0);
    pen.scale(density, density);
    this.annotate(pen);
  }

  annotate(pen) {
    const { dots = [], arrows = [], labels = [] } = this.scene, taken = [];
    Object.assign(pen, { font: "600 13px system-ui, sans-serif", textAlign: "center", textBaseline: "middle", lineJoin: "round" });
    const write = (text, x, y, colour) => {
      const half = pen.measureText(text).width / 2 + 3;
      x = Math.min(Math.max(x, half), this.canvas.clientWidth - half);
      y = Math.min(Math.max(y, 10), this.canvas.clientHeight - 10);
      while (taken.some(([u, v, other]) => Math.abs(u - x) < half + other && Math.abs(v - y) < 15)) y += 4;
      taken.push([x, y, half]);
      Object.assign(pen, { strokeStyle: "white", lineWidth: 4, fillStyle: colour });
      pen.strokeText(text, x, y);
      pen.fillText(text, x, y);
    };
    const stroke = (colour, lineWidth, trace) => {
      Object.assign(pen, { strokeStyle: colour, lineWidth });
      pen.beginPath();
      trace();
      pen.stroke();
    };
    const arrow = ([x, y], direction, length, colour, text, heads) => {
      const [dx, dy] = [length * dot(direction, this.right), -length * dot(direction, this.up)], angle = Math.atan2(dy, dx);
      stroke(colour, heads ? 2.5 : 1.5, () => {
        pen.moveTo(x, y);
        pen.lineTo(x + dx, y + dy);
        for (let head = 0; head < heads; head++) for (const side of [-0.4, 0.4]) {
          const [u, v] = [x + dx * (1 - 0.15 * head), y + dy * (1 - 0.15 * head)];
          pen.moveTo(u, v);
          pen.lineTo(u - 12 * Math.cos(angle + side), v - 12 * Math.sin(angle + side));
        }
      });
      write(text, x + dx + 10 * Math.cos(angle), y + dy + 11 * Math.sin(angle), colour);
    };
    for (const { points, role } of dots) {
      const screen = this.project(points);
      pen.fillStyle = css(COLOURS[role]);
      for (let k = 0; k < screen.length; k += 3) pen.fillRect(screen[k] - 2.5, screen[k + 1] - 2.5, 5, 5);
    }
    for (const { at, text } of labels) {
      // One on the far side has a dashed ring.
      const [x, y, depth] = this.project(at);
      pen.setLineDash(this.seenAt(x, y).depth > depth + 0.02 ? [3, 3] : []);
      stroke("black", 2, () => pen.arc(x, y, 7, 0, 2 * Math.PI));
      pen.setLineDash([]);
      write(text, x, y - 18, "black");
    }
    for (const one of arrows) arrow(this.project(one.at), one.direction, ARROW.pixels, ARROW.colour, one.text, one.heads ?? 1);
    [..."xyz"].forEach((letter, axis) => {
      const direction = [0, 1, 2].map((k) => +(k === axis));
      if (axis !== this.across) arrow([42, this.canvas.clientHeight - 42], direction, 24, "#525a66", letter, 0);
    });
  }

  seenAt(x, y) {
    const pixel = Math.round(y * this.density) * this.canvas.width + Math.round(x * this.density);
    return { depth: this.raster.depths[pixel], face: this.raster.faces[pixel] };
  }

  // A thin face is hit from a few pixels away too. 0 is none.
  faceNear(x, y) {
    for (let reach = 0; reach <= 10; reach += 2) for (let angle = 0; angle < 6.2; angle += Math.PI / 4) {
      const { face } = this.seenAt(x + reach * Math.cos(angle), y + reach * Math.sin(angle));
      if (face) return face;
    }
    return 0;
  }

  turn(dx, dy) {
    const towards = cross(this.right, this.up), swung = turned(towards, this.right, -dx / 150);
    this.right = unit(turned(this.right, towards, dx / 150));
    this.up = unit(turned(this.up, swung, -dy / 150));
    this.redraw(true);
  }

  shift(dx, dy) {
    this.middle = [this.middle[0] - dx / this.pixels, this.middle[1] + dy / this.pixels];
    this.redraw(true);
  }

  // About a point of the canvas.
  magnify(factor, x = this.canvas.clientWidth / 2, y = this.canvas.clientHeight / 2) {
    this.zoom *= factor;
    this.shift((1 - factor) * (x - this.canvas.clientWidth / 2), (1 - factor) * (y - this.canvas.clientHeight / 2));
  }

  press(event) {
    this.canvas.setPointerCapture(event.pointerId);
    this.pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    this.travelled = this.pointers.size > 1 || event.button ? Infinity : 0;
  }

  drag(event) {
    const before = this.pointers.get(event.pointerId), now = [event.offsetX, event.offsetY];
    if (!before) return;
    const [dx, dy] = [now[0] - before[0], now[1] - before[1]];
    const other = [...this.pointers.values()].find((one) => one !== before);
    const apart = (one) => Math.hypot(one[0] - other[0], one[1] - other[1]) || 1;
    this.pointers.set(event.pointerId, now);
    this.travelled += Math.hypot(dx, dy);
    if (other) this.magnify(apart(now) / apart(before), ...other);
    else if (this.across !== null || event.shiftKey || event.buttons > 1) this.shift(dx, dy);
    else this.turn(dx, dy);
  }

  release(event) {
    const wasPressed = this.pointers.delete(event.pointerId) && event.type === "pointerup";
    if (wasPressed && this.travelled < 6) this.onClick(this.faceNear(event.offsetX, event.offsetY));
  }

  key(event) {
    const step = { ArrowLeft: [-20, 0], ArrowRight: [20, 0], ArrowUp: [0, -20], ArrowDown: [0, 20] }[event.key];
    const factor = { "+": 1.2, "-": 1 / 1.2 }[event.key];
    if (step) this.across === null ? this.turn(...step) : this.shift(...step);
    else if (factor && !event.ctrlKey && !event.metaKey) this.magnify(factor);
    else return;
    event.preventDefault();
  }
}
