"""The `[problem]` table of a wave study."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from lgf_fem.core.settings import NonNegative, Number, Positive, Section, Shorthand, Vector
from lgf_fem.geometry.settings import Where
from lgf_fem.problems.inverse.settings import Inversion, SensorLine, Signal, Time, Unknown, require_distinct


class WaveSource(Section):
    # A line is spelt out for the whole list.
    at: Annotated[Vector, Shorthand(lambda point: point, SensorLine.model_json_schema())]
    shot: str | None = None
    amplitude: Number = 1.0
    sine: Positive | None = None
    ricker: Positive | None = None
    delay: NonNegative | None = None
    signal: Signal | None = None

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


def _spelt_out(sources: Any) -> Any:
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
    slowness: Unknown | None = None
    speed: Unknown | None = None
    time: Time
    sources: Annotated[list[WaveSource], Field(min_length=1), BeforeValidator(_spelt_out)]
    fixed: Where | None = None
    absorbing: Where | None = None
    layer: Positive | None = None
    mass: Literal["consistent", "lumped"] = "consistent"
    degree: Annotated[int, Field(ge=2, le=8)] | None = None
    bands: list[Positive] = Field(default_factory=list, max_length=20)
    min_offset: NonNegative | None = None
    estimate: Literal["gain", "wavelet"] | None = None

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
        if any(probe.flux for _, _, probe in self.probes):
            raise ValueError("sensors of flux belong to a heat study.")
        if self.layer and not (self.absorbing and self.degree):
            raise ValueError("a layer lies beyond the absorbing sides of spectral elements. Give absorbing and degree.")
        if self.bands != sorted(set(self.bands)):
            raise ValueError("bands are upper frequencies, and must rise.")
        if not self.sensors and (self.bands or self.given("estimate", "degree", "min_offset")):
            raise ValueError("bands, estimate, degree and min_offset need sensors.")
        return self
