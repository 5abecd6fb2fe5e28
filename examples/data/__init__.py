"""Public data for benchmarks, tests and lessons. README.md has the sources and licences."""

from pathlib import Path

import numpy as np
import pandas as pd

_HERE = Path(__file__).parent


def bfi() -> pd.DataFrame:
    """The answers of 2,800 people to 25 personality items, from 1 to 6, with 508 missing."""
    return pd.read_csv(_HERE / "bfi.csv.gz", dtype=float)


def stock_returns() -> pd.DataFrame:
    """1,257 daily log returns of 100 stocks, by ticker."""
    return np.log(pd.read_csv(_HERE / "stocks.csv.gz")).diff().iloc[1:].reset_index(drop=True)
