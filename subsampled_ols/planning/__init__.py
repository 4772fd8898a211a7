"""Choosing the rows to measure, before the response exists."""

from subsampled_ols.planning._fitting import fit_plan, spelt_as_asked
from subsampled_ols.planning._plan import SamplePlan, plan_sample
from subsampled_ols.planning._proxies import ProxyOptions, check_proxy
