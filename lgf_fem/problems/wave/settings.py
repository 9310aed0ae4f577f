"""The `[problem]` table of a wave study."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from lgf_fem.core.settings import NonNegative, Number, Positive, Section, Shorthand, Vector, setting
from lgf_fem.geometry.settings import Where
from lgf_fem.io.measurements.settings import Time
from lgf_fem.problems.inverse.settings import Inversion, SensorLine, Signal, Unknown, require_distinct

# A line is expanded for the whole list of sources, so this only tells editors of that form.
PointOrLine = Annotated[Vector, Shorthand(lambda point: point, SensorLine.model_json_schema())]


class WaveSource(Section):
    at: PointOrLine = setting("A point; or a line `{ first, last, count }`, for a source at each of its points.", ...)
    shot: str | None = setting("Sources of the same name fire together. Default: `shot1`, `shot2` and so on.")
    amplitude: Number = setting("The source's strength. If that is not known, set `estimate`.", 1.0)
    sine: Positive | None = setting("The frequency of a sine. Give this, `ricker` or `signal`.")
    ricker: Positive | None = setting("The peak frequency of a Ricker pulse.")
    delay: NonNegative | None = setting("When the sine starts (0), or the Ricker pulse peaks (1.2 periods).")
    signal: Signal | None = setting("Any signal, which is averaged about each step.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one("sine", "ricker", "signal")
        if self.signal is not None and self.delay is not None:
            raise ValueError("delay belongs to sine and ricker; a signal has its own times.")
        return self

    @property
    def shape(self) -> Signal:
        if self.signal is not None:
            return self.signal
        if self.ricker is None:
            return f"sin(2 * pi * {self.sine} * max(t - {self.delay or 0}, 0))"
        square = f"(pi * {self.ricker} * (t - {1.2 / self.ricker if self.delay is None else self.delay}))^2"
        return f"(1 - 2 * {square}) * exp(-{square})"


def _expand_lines(sources: Any) -> Any:
    """A source that is `at` a line stands for one at each of the line's points."""
    if not isinstance(sources, list):
        return sources
    single = []
    for source in sources:
        if isinstance(source, dict) and isinstance(source.get("at"), dict):
            single += [source | {"at": point} for point in SensorLine.model_validate(source["at"]).points]
        else:
            single.append(source)
    return single


class Wave(Inversion):
    slowness: Unknown | None = setting("The unknown field, as one over the speed. Give this or `speed`.")
    speed: Unknown | None = setting("The unknown field, as the speed of the waves.")
    time: Time = setting("As for heat, without `order`. Steps that are unstable within the bounds are refused.", ...)
    sources: Annotated[list[WaveSource], Field(min_length=1), BeforeValidator(_expand_lines)] = setting(
        "The point sources that send the waves.", ...
    )
    fixed: Where | None = setting("Where u = 0.")
    absorbing: Where | None = setting("Where waves leave. The rest of the surface reflects.")
    layer: Positive | None = setting("With `degree`: the thickness of the perfectly matched layer. Default: 12 cells.")
    mass: Literal["consistent", "lumped"] = setting("A lumped mass needs no solve in a step.", "consistent")
    degree: int | None = setting("Of spectral elements, on a box of equal bricks. They are the fastest.", ge=2, le=8)
    bands: list[Positive] = setting("Rising frequencies. Each is a stage that fits what lies below.", [], max_length=20)
    min_offset: NonNegative | None = setting("Traces nearer to their source are left out. With `degree`: two cells.")
    estimate: Literal["gain", "wavelet"] | None = setting("Fits a factor or a filter to the source of each shot.")

    @property
    def quantity(self) -> str:
        """What the unknown field is."""
        return "slowness" if self.speed is None else "speed"

    @property
    def unknowns(self) -> dict[str, Any]:
        return {f"problem.{self.quantity}": self.speed or self.slowness}

    @property
    def has_truth(self) -> bool:
        self.require_one("slowness", "speed")
        return super().has_truth

    @property
    def shot_of_each(self) -> list[str]:
        """A source that names no shot is one of its own."""
        return [source.shot or f"shot{index}" for index, source in enumerate(self.sources, 1)]

    @property
    def shots(self) -> list[str]:
        return list(dict.fromkeys(self.shot_of_each))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.require_one("slowness", "speed")
        require_distinct(self.shots, "shots")
        if self.time.order == 1:
            raise ValueError("time.order: waves are always of second order. Leave it out.")
        if self.is_flux.any():
            raise ValueError("sensors of flux belong to a heat study.")
        if self.layer and not (self.absorbing and self.degree):
            raise ValueError("a layer lies beyond the absorbing sides of spectral elements. Give absorbing and degree.")
        if self.bands != sorted(set(self.bands)):
            raise ValueError("bands are upper frequencies, and must rise.")
        if not self.sensors and (self.bands or self.given("estimate", "degree", "min_offset")):
            raise ValueError("bands, estimate, degree and min_offset need sensors.")
        return self
