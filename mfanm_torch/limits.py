"""The largest inputs that the library accepts. Each is checked before memory is allocated."""

MAX_ANTENNAS = 1024  # on one side
MAX_DIRECTIONS = 2**17  # resolved directions, times ranges, of one array
MAX_FREQUENCIES = 8192
MAX_TIMES = 8192
MAX_PATTERN_ANGLES = 3601  # on one axis of a table
MAX_PATTERN_ENTRIES = 2**24
MAX_CHANNEL_ENTRIES = 2**24  # frequencies x n_rx x n_tx
MAX_FILE_ENTRIES = 2**28  # over all channels of a file
MAX_PATHS = 256
MAX_LAYERS = 1000
MAX_MOMENTS = 2048  # real unknowns of one side's lift
MAX_SOLVER_ENTRIES = 2**25  # one channel's cones, or one side's table from moments to lags
MAX_EXACT_ENTRIES = 60_000  # entries of the real cones that are handed to cvxpy
MAX_GRID_DIRECTIONS = 4096  # on one side of ChannelADMM's grid
MAX_GRID_CELLS = 2**24  # delays x directions x directions x snapshots of one channel
MAX_GRID_TABLE = 2**25  # complex entries of one table of the grid's responses
