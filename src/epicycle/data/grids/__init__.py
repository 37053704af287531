"""From gridded files and xarray arrays to the mean year of each cell. "CF" cites the CF Conventions by section.

`opening` finds the variable, with the help of `formats`. `grid` makes sense of it: `times` reads its axis of time,
`packing` its stored numbers, and `places` its cells, which `pairing` matches with those of another grid. `bands`
then reads the values and folds them. What is in a file but not in an xarray array is fetched by `companions`, so
an array and its file are read alike.
"""

from epicycle.data.grids.bands import Reader
from epicycle.data.grids.grid import Grid, Source, grid_of
from epicycle.data.grids.opening import OpenFiles, files_of, open_grid, open_source

__all__ = ["Grid", "OpenFiles", "Reader", "Source", "files_of", "grid_of", "open_grid", "open_source"]
