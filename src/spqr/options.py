"""The base of every validated group of settings."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from spqr.errors import InputError

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Count = Annotated[int, Field(ge=1)]


class Options(BaseModel):
    """Frozen settings that are checked when made and convert to and from plain JSON values."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(" ".join(map(_describe, error.errors()))) from None


def _describe(problem: Any) -> str:
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    name = problem["loc"][0]
    if problem["type"] == "extra_forbidden":
        return f"There is no option {name!r}."
    if problem["type"] == "missing":
        return f"{name} is missing a value."
    return f"{name} {problem['msg'].removeprefix('Input ')}, but got {problem['input']!r}."
