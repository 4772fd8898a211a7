"""The plan file and the pickle state, each as an explicit, versioned schema."""

from subsampled_ols.storage._pickle_file import load_pickle, save_pickle
from subsampled_ols.storage._pickle_state import from_state, to_state
from subsampled_ols.storage._plan_file import load_plan, save_plan
