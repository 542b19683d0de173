"""Tables, regression and survival curves of several sites' patients, pooled through secure sums.

study = veilsum.stats.Study(client, "lung-2027", min_cell=5)
print(study.cox("age + sex", df, duration="time", event="status").summary())
"""

try:
    import formulaic as _formulaic  # noqa: F401
    import pandas as _pandas  # noqa: F401
    import scipy as _scipy  # noqa: F401
except ModuleNotFoundError as _missing:
    raise ModuleNotFoundError(
        f'veilsum.stats needs {_missing.name}; install the extra with `pip install ".[stats]"` '
        "in a clone of veilsum",
        name=_missing.name,
    ) from None

from ._curves import Curves
from ._errors import FitError, GuardError, StudyWarning
from ._fit import Fit
from ._results import Crosstab, Summary, TableOne
from ._study import Study

__all__ = [
    "Crosstab",
    "Curves",
    "Fit",
    "FitError",
    "GuardError",
    "Study",
    "StudyWarning",
    "Summary",
    "TableOne",
]
