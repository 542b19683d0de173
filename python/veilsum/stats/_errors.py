"""What can go wrong in a study. No message names the site that has a rare value."""

from .._errors import VeilsumError


class GuardError(VeilsumError):
    """An analysis would rest on too few patients. The message names the term and a way on."""


class FitError(VeilsumError):
    """The pooled data have no answer, as with separation, collinearity or unlike columns."""


class StudyWarning(UserWarning):
    """A figure is withheld, rests on few patients, or has not converged."""
