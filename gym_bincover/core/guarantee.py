"""`Guarantee`: a performance bound, as plain data that a report can check and a sweep can store."""

from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any, Literal

_FRACTION_FIELDS = ("ratio", "additive", "per_item", "after", "risk")

# "derived" is proven in the manual. "declared" relies on a ratio that a user's code only asserts.
type GuaranteeOrigin = Literal["paper", "derived", "declared"]


@dataclass(frozen=True)
class Guarantee:
    """The lower bound `ALG ≥ ratio·OPT − additive − per_item·max(0, n − after)`, or an upper bound.

    The field names are stored in pickles and sweep directories.

    Attributes:
        risk: The probability that an episode may violate the bound.
        kind: `"floor"` for a lower bound on this policy, `"reference"` for one on another policy,
            and `"ceiling"` for an upper bound on all online policies.
        form: How a report checks it. An upper bound of the form `"expectation"` is `−additive`
            bins, and its `ratio` is only displayed.
        needs_exact: Whether it applies only with zero prediction error.
        void_because: The reason why it applies to no episode, or "".
        k: The parameter of an adversarial family.
    """

    name: str
    source: GuaranteeOrigin
    ratio: Fraction
    additive: Fraction = Fraction(0)
    per_item: Fraction = Fraction(0)
    after: Fraction = Fraction(0)
    risk: Fraction = Fraction(0)
    kind: Literal["floor", "reference", "ceiling"] = "floor"
    form: Literal["linear", "groups", "family", "tradeoff", "expectation"] = "linear"
    needs_exact: bool = False
    void_because: str = ""
    k: int = 0

    def compute_additive_loss(self, n_items: int) -> Fraction:
        return self.additive + self.per_item * max(Fraction(0), n_items - self.after)

    def compute_lower_bound(self, opt: int, n_items: int) -> Fraction:
        return self.ratio * opt - self.compute_additive_loss(n_items)

    def to_json(self) -> dict[str, Any]:
        data = asdict(self)
        data["void"] = data.pop("void_because")
        for name in _FRACTION_FIELDS:  # in hexadecimal, because Python limits decimal digits
            data[name] = f"{data[name].numerator:x}/{data[name].denominator:x}"
        return data

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Guarantee:
        values = dict(data)
        values["void_because"] = values.pop("void")
        for name in _FRACTION_FIELDS:
            numerator, denominator = data[name].split("/")
            values[name] = Fraction(int(numerator, 16), int(denominator, 16))
        return cls(**values)
