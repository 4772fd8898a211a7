"""The public front: a file for each kind of model, over one path from a formula to results."""

from subsampled_ols.models._base import BaseModel
from subsampled_ols.models._glm import SubsampledGLM, smglm
from subsampled_ols.models._ols import SubsampledOLS, fit_with, smols
from subsampled_ols.models._quantile import SubsampledQuantReg, smquantreg
