seed: 0
device: cpu
dtype: float64
episodes: 200
threads: 1
workers: null
pdf: false
agent:
  source: bundled
  path: null
  normalization: true
model:
  kind: track
  fit_rows: 50000
experiment:
  name: audit
  coverage: 0.95
  top: 5
  box: 5
  spoof_seconds: 1
  spoof_from: null
  spoof_column: null
  spoofs: 9
  false_alarm_every: null
data:
  path: drive.csv
  time: null
  columns: null
  actions: null
  degrees: null
  radians: null
  honest: null
  backwards: refuse
  sheet: null
  time_unit: null
  encoding: null
  delimiter: null
  decimal: null
  date_format: null
