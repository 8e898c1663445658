kind: track # constant velocity, in metres
fit_rows: 50000 # a longer file is fitted on its first rows
