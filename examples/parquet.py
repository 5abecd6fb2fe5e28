"""From Parquet files to a tuned model of clicks: python -m examples.parquet"""

import tempfile

import dask.dataframe as dd
import numpy as np
import pandas as pd

import hal_cvx as hal


def write_day(folder, day, rows=20_000):
    """Only price, the hour and the device matter. Tablets first appear on the third day."""
    rng = np.random.default_rng(day)
    frame = pd.DataFrame(rng.standard_normal((rows, 4)), columns=["price", "hour", "age", "rain"])
    frame["device"] = rng.choice(["desktop", "phone", "tablet"][: 2 + (day > 1)], rows)
    frame["region"] = rng.choice(["east", "north", "west"], rows)
    log_odds = -3 - 0.5 * frame.price + 0.2 * frame.hour + 0.7 * (frame.device == "phone")
    frame["clicked"] = log_odds + rng.logistic(size=rows) > 0
    frame.to_parquet(f"{folder}/day{day}.parquet")


with tempfile.TemporaryDirectory() as folder:
    for day in range(4):
        write_day(folder, day)
    clicks = dd.read_parquet(folder)
    model = hal.HALClassifier().fit(clicks.drop(columns="clicked"), clicks["clicked"])
    print(model.summary().round(2))
