"""The shape of a problem file. Quantities are parsed later, when their units are known."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

# Several times the largest designs, so that a file that was generated wrongly is refused at once.
MOST_PROBLEM_BYTES = 2 << 20
MOST_PARAMETERS = 1000
MOST_PART_TYPES = 5000
MOST_ELEMENTS = 2000
MOST_SPECS = 500
MOST_FORMULAS = 5000
MOST_BENCHES = 50
MOST_FREQUENCIES = 20_000
MOST_CONDITIONS = 8  # a yield tries every board at each corner of the conditions
MOST_DRIFT_TERMS = 20  # of one parameter; each is one more draw for every board of a yield


class TableSchema(BaseModel):
    """The keys that a table of a problem file may have. Any other key is refused."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class ParameterTable(TableSchema):
    """The keys of one entry of [parameters].

    `read_parameter_table` moves `tempco` and `aging` into `drift`.
    """

    value: Any = None
    tolerance: Any = None
    range: Any = None
    drift: Annotated[dict[str, Any], Field(max_length=MOST_DRIFT_TERMS)] = {}
    tuning: Any = None
    min: Any = None
    max: Any = None
    fixed: bool = False
    series: Any = None
    distribution: str | None = None
    sigma: Any = None
    truncate: bool = True
    cost: Any = None
    grades: Annotated[list[Any], Field(min_length=1, max_length=100)] | None = None
    part: str | None = None
    dielectric: str | None = None
    ratings: dict[str, Any] = {}
    source: str | None = None

    @property
    def has_value(self) -> bool:
        """Whether the entry gives a value or a range, and so needs no value from the circuit."""
        return self.value is not None or self.range is not None

    @property
    def has_tolerance(self) -> bool:
        """Whether the entry gives a tolerance or a range. A tolerance of 0 counts."""
        return self.tolerance is not None or self.range is not None


class CorrelationTable(TableSchema):
    parameters: Annotated[list[str], Field(max_length=MOST_PARAMETERS)]
    coefficient: Any


class FormulaTable(TableSchema):
    formula: str
    unit: str | None = None


class SpecTable(TableSchema):
    """The keys that every specification may have. Its measurement defines any others."""

    name: str | None = None
    id: str = ""
    note: str = ""
    response: str
    bench: str | None = None
    loop: str | None = None
    band: list[Any] | None = None
    frequencies: Annotated[list[Any], Field(max_length=MOST_FREQUENCIES)] | None = None
    upper: Any = None
    lower: Any = None
    target: Any = None
    goal: Literal["minimize", "maximize"] | None = None
    channel: int | None = None
    output: Any = None
    input: Any = None
    of: Any = None
    weight: Any = 1
    guessed: bool = False


class ConstraintTable(TableSchema):
    terms: dict[str, Any]
    min: Any = None
    max: Any = None
    equals: Any = None


class StageTable(TableSchema):
    release: Annotated[list[str], Field(min_length=1)]
    evaluations: Annotated[int, Field(gt=0)] = 30


class DocumentTable(TableSchema):
    title: str = ""
    revision: str = ""
    author: str = ""
    assumptions: list[str] = []


class ProblemTable(TableSchema):
    name: str | None = None
    # `parse_toml_with_includes` has merged those files in, and taken this key out.
    include: Any = None
    document: dict[str, Any] = {}
    parts: Annotated[dict[str, Any], Field(max_length=MOST_PART_TYPES)] = {}
    parameters: Annotated[dict[str, Any], Field(max_length=MOST_PARAMETERS)] = {}
    conditions: Annotated[dict[str, Any], Field(max_length=MOST_CONDITIONS)] = {}
    circuit: dict[str, Any] | None = None
    formulas: Annotated[dict[str, Any], Field(max_length=MOST_FORMULAS)] = {}
    benches: Annotated[dict[str, Any], Field(max_length=MOST_BENCHES)] = {}
    stress: dict[str, Any] | None = None
    specs: Annotated[list[Any], Field(max_length=MOST_SPECS)] = []
    constraints: Annotated[list[Any], Field(max_length=MOST_PARAMETERS)] = []
    correlations: Annotated[list[Any], Field(max_length=MOST_PARAMETERS)] = []
    stages: Annotated[list[Any], Field(max_length=MOST_SPECS)] = []
