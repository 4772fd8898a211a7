"""The plan file and the pickle state, each as an explicit, versioned schema.

Extending an old plan needs the fingerprint and the random stream of priority sampling to stay as
they are. A pickle names the module of each class in it. Those of summaries, tests and margins name
modules in ``results`` and ``inference``; if one moves, add its old path to the table in
``_forwards.py``.
"""

from subsampled_ols.storage._pickle_file import load_pickle, save_pickle
from subsampled_ols.storage._pickle_state import from_state, to_state
from subsampled_ols.storage._plan_file import load_plan, save_plan
