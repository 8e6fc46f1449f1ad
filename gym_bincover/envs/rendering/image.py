"""Render a frame as an image. Pillow draws it in a few milliseconds, and parses no markup."""

import functools
import os
import textwrap
from typing import Any

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
lazy from matplotlib import pyplot

from gym_bincover.utils.arrays import Array
from gym_bincover.utils.formatting import escape_control_characters, format_count

from .scene import Scene, format_size

WIDTH, HEIGHT = 560, 400
_LEFT, _RIGHT = 76, WIDTH - 12
_THRESHOLD_Y, _BASE_Y = 76, 256  # in pixels from the top
_CHART_TOP_Y, _CHART_BASE_Y = 312, 378
_MAX_STACKS = 18
_MAX_BARS = 50
_MAX_UPCOMING_CHARACTERS = 85
_BLACK, _GRAY, _RED, _BLUE = "#222222", "#777777", "#c0392b", "#9db7d1"

type Canvas = ImageDraw.ImageDraw


@functools.cache
def _load_font(size: int) -> ImageFont.FreeTypeFont:
    path = os.path.join(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(path, size)


def draw_image(scene: Scene, title: str = "") -> Image.Image:
    image = Image.new("RGB", (WIDTH, HEIGHT), "white")
    canvas = ImageDraw.Draw(image)
    canvas.text((12, 8), escape_control_characters(title)[:60], _BLACK, _load_font(15))
    canvas.text((12, 30 if title else 18), scene.format_headline(), _BLACK, _load_font(13))
    canvas.text((12, _THRESHOLD_Y - 3), str(scene.rules), _GRAY, _load_font(11), "ld")
    if labels := ", ".join(format_size(scene.problem.sizes[item]) for item in scene.upcoming):
        text = textwrap.shorten(f"next: {labels}", _MAX_UPCOMING_CHARACTERS, placeholder=" ...")
        canvas.text((12, _THRESHOLD_Y - 16), text, _BLACK, _load_font(11), "ld")
    _draw_bins(canvas, scene)
    _draw_histogram(canvas, scene)
    return image


def render_rgb_array(scene: Scene) -> Array:
    return np.array(draw_image(scene))


def _draw_bins(canvas: Canvas, scene: Scene) -> None:
    font = _load_font(11)
    if scene.item is not None:
        _draw_stack(canvas, scene, [scene.item], 16, 40)
    item_caption = "the end" if scene.item is None else "arriving"
    canvas.text((36, _BASE_Y + 16), item_caption, _GRAY, font, "ma")
    gates = scene.get_gate_contents()
    caption = _draw_gates(canvas, scene, gates) if gates else _draw_sorted_bins(canvas, scene)
    canvas.text((_LEFT, _BASE_Y + 16), caption, _GRAY, font)
    canvas.line((12, _BASE_Y, _RIGHT, _BASE_Y), _GRAY)
    canvas.line((12, _THRESHOLD_Y, _RIGHT, _THRESHOLD_Y), _RED, 2)
    threshold_label = f"threshold {format_size(scene.problem.threshold)}"
    canvas.text((_RIGHT, _THRESHOLD_Y - 3), threshold_label, _RED, font, "rd")


def _draw_sorted_bins(canvas: Canvas, scene: Scene) -> str:
    """Draw the open bins, fullest first, and return their caption."""
    stacks = scene.get_stacks(_MAX_STACKS)
    pitch = (_RIGHT - _LEFT) / max(len(stacks), 12)
    for index, (pieces, count) in enumerate(stacks):
        _draw_stack(canvas, scene, pieces, _LEFT + index * pitch, pitch - 3)
        if count > 1:
            label = f"×{count}" if count < 1000 else f"{count // 1000}k"
            center = _LEFT + (index + 0.5) * pitch - 1
            canvas.text((center, _BASE_Y + 3), label, _BLACK, _load_font(9), "ma")
    if len(stacks) < scene.n_open:
        return "open bins, fullest first; × counts the bins at or near that level"
    return "open bins, fullest first"


def _draw_gates(canvas: Canvas, scene: Scene, gates: list[list[int]]) -> str:
    """Draw every bin at its gate, and return their caption."""
    pitch = (_RIGHT - _LEFT) / max(len(gates), 8)
    for gate, pieces in enumerate(gates):
        left = _LEFT + gate * pitch
        canvas.rectangle((left, _THRESHOLD_Y, left + pitch - 3, _BASE_Y), "#f3f3f3")
        _draw_stack(canvas, scene, pieces, left, pitch - 3)
        canvas.text((left + pitch / 2 - 1, _BASE_Y + 3), str(gate), _GRAY, _load_font(9), "ma")
    return f"the line's {format_count(len(gates), 'bin')}, each in its own place"


def _draw_stack(canvas: Canvas, scene: Scene, pieces: list[int], left: float, width: float) -> None:
    font = _load_font(10)
    bottom = float(_BASE_Y)
    for piece in pieces:
        fraction = scene.get_fraction(piece)
        top = bottom - fraction * (_BASE_Y - _THRESHOLD_Y)
        color = tuple(round(255 * value) for value in matplotlib.colormaps["viridis"](fraction)[:3])
        outline = "white" if bottom - top >= 3 else None
        canvas.rectangle((left, top, left + width, bottom), _GRAY if piece < 0 else color, outline)
        label = format_size(scene.get_size(piece))
        if bottom - top >= 12 and canvas.textlength(label, font) <= width - 2:
            text_color = "white" if fraction < 0.6 or piece < 0 else _BLACK
            canvas.text((left + width / 2 + 0.5, (top + bottom) / 2), label, text_color, font, "mm")
        bottom = top


def _draw_histogram(canvas: Canvas, scene: Scene) -> None:
    font = _load_font(10)
    sizes, seen, predicted = scene.get_frequencies(_MAX_BARS)
    max_frequency = max(seen.max(), 0 if predicted is None else predicted.max(), 1e-9)
    pitch = (_RIGHT - _LEFT) / len(sizes)
    scale = (_CHART_BASE_Y - _CHART_TOP_Y) / max_frequency
    for i, size in enumerate(sizes):
        left = _LEFT + i * pitch
        right = _LEFT + (i + 1) * pitch - 3
        if seen[i]:
            canvas.rectangle((left, _CHART_BASE_Y - seen[i] * scale, right, _CHART_BASE_Y), _BLUE)
        if predicted is not None:
            y = _CHART_BASE_Y - predicted[i] * scale
            canvas.line((left, y, right, y), _BLACK, 2)
        if i % -(-len(sizes) // 10) == 0:
            center = (left + right) / 2
            canvas.text((center, _CHART_BASE_Y + 4), format_size(size), _GRAY, font, "ma")
    canvas.line((_LEFT, _CHART_BASE_Y + 1, _RIGHT, _CHART_BASE_Y + 1), _GRAY)
    canvas.text((_LEFT - 6, _CHART_TOP_Y), f"{max_frequency:.0%}", _GRAY, font, "rm")
    canvas.text((_LEFT - 12, _CHART_BASE_Y + 4), "size", _GRAY, font, "ra")
    caption = "share of items seen (bars)" + ("" if predicted is None else " and predicted (lines)")
    canvas.text((_LEFT, _CHART_TOP_Y - 19), caption, _GRAY, _load_font(11))


class RenderWindow:
    """A Matplotlib window for `render_mode="human"`. It opens only with an interactive backend."""

    def __init__(self) -> None:
        size = (WIDTH / 100, HEIGHT / 100)
        self._figure = pyplot.figure("gym-bincover", figsize=size, clear=True)
        self.is_interactive = self._figure.canvas.required_interactive_framework is not None
        axes = self._figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        self._image: Any = axes.imshow(np.zeros((HEIGHT, WIDTH, 3), dtype=np.uint8))
        if self.is_interactive:
            self._figure.show()

    def show(self, scene: Scene, seconds: float) -> None:
        self._image.set_data(render_rgb_array(scene))
        self._figure.canvas.draw_idle()
        self._figure.canvas.start_event_loop(seconds)

    def close(self) -> None:
        pyplot.close(self._figure)
