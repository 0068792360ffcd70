"""What the public functions take wherever the command takes a file."""

import os
from typing import TypeAlias

import pandas as pd
import xarray as xr

Labelled: TypeAlias = pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset
Data: TypeAlias = str | os.PathLike | Labelled
