"""What can go wrong in a study. No message names the site that has a rare value."""

from .._errors import VeilsumError


class RefusalError(VeilsumError):
    """An error that follows from decoded sums alone, so that every site raises it."""


class GuardError(RefusalError):
    """An analysis would rest on too few patients. The message names the term and a way on."""


class FitError(RefusalError):
    """The pooled data have no answer, as with separation, collinearity or unlike columns."""


class StudyWarning(UserWarning):
    """A figure is withheld, rests on few patients, or has not converged."""
