"""Runs one analysis at every site of a study."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from veilsum.stats import Study


class Sites:
    """A study at each client of a federation, with that site's rows."""

    def __init__(self, federation, frames, name=None, **settings):
        self.frames, self.name = list(frames), name or uuid.uuid4().hex
        settings = {"timeout": 60} | settings
        self.studies = [Study(client, self.name, **settings) for client in federation.clients]

    def outcomes(self, analysis):
        """Each site's result or error. `analysis` takes a study and a frame, or is one for each."""
        analyses = analysis if isinstance(analysis, list) else [analysis] * len(self.studies)
        with ThreadPoolExecutor(len(self.studies)) as pool:
            calls = list(map(pool.submit, analyses, self.studies, self.frames))
        return [call.exception() or call.result() for call in calls]

    def run(self, analysis):
        """The result, which must be the same at every site, or the error that all have."""
        first, *others = self.outcomes(analysis)
        for other in others:
            if isinstance(other, Exception) and not isinstance(first, Exception):
                raise other
            assert isinstance(first, Exception) or figures(other) == figures(first)
        if isinstance(first, Exception):
            assert [str(other) for other in others] == [str(first)] * len(others)
            raise first
        return first


def figures(result):
    table = (
        result if isinstance(result, pd.DataFrame | pd.Series) else getattr(result, "table", None)
    )
    return (result.summary().table if table is None else table).to_csv()


def dealt(frame, sites=3):
    return [frame.iloc[site::sites] for site in range(sites)]


def patients(size=600, seed=0):
    """A cohort in which every combination of the labels is common."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.normal(62, 10, size),
            "weight": rng.lognormal(4.3, 0.2, size),
            "sex": rng.choice(["F", "M"], size),
            "stage": rng.choice(["I", "II", "III"], size),
        }
    )
    risk = 0.03 * (frame.age - 62) + 0.5 * (frame.sex == "M")
    death, censoring = rng.exponential(400 * np.exp(-risk)), rng.uniform(0, 1200, size)
    return frame.assign(
        time=np.ceil(np.minimum(death, censoring)),
        died=(death <= censoring).astype(int),
        score=10 * risk + rng.normal(size=size),
    )
