"""Five hospitals get a table one, a hazard table and survival curves from their CSV files.

All five run here, on a federation on loopback. At a real site, call `analyse` with that site's
`veilsum.Client` and its own file.
"""

import argparse
from pathlib import Path

import pandas as pd

import veilsum
from veilsum.stats import Curves, Fit, Study, TableOne


def analyse(client: veilsum.Client, file: Path) -> tuple[TableOne, Fit, Curves]:
    df = pd.read_csv(file)
    # A few patients lack their weight loss. Analyses with and without them would give them away.
    study = Study(client, "lung-2027", min_cell=5, columns=["weight_loss"])
    return (
        study.table_one(df, by="sex"),
        study.cox("age + sex + stage + weight_loss", df, duration="days", event="died"),
        study.kaplan_meier(df, duration="days", event="died", by="sex"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="one for each site")
    parser.add_argument("--plot", type=Path, default=Path("survival.svg"))
    arguments = parser.parse_args()
    files = arguments.files or sorted(Path(__file__).parent.glob("*.csv"))
    with veilsum.LocalFederation(clients=len(files)) as federation:
        table, fit, curves = federation.run(analyse, files)[0]
    print(table, fit.summary(), sep="\n\n")
    axes = curves.plot()
    axes.set_xlabel("Days")
    axes.figure.savefig(arguments.plot)
    print(f"\nWrote {arguments.plot}.")


if __name__ == "__main__":
    main()
