"""Checked options, for the attacks of the suite and for the configuration alike."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Share = Annotated[float, Field(gt=0, lt=1)]
Probability = Annotated[float, Field(ge=0, le=1)]


class Options(BaseModel):
    """Keyword arguments of which an unknown name or a bad value raises ValueError."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
