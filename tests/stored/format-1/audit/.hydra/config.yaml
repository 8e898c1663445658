seed: 0
device: cpu
dtype: float64
episodes: 12
threads: 1
pdf: false
agent:
  source: bundled
model:
  kind: local_level
  fit_rows: 50000
experiment:
  name: audit
  coverage: 0.95
  top: 5
data:
  path: null
  time: null
  columns: null
  actions: null
  encoding: null
  delimiter: null
  decimal: null
  date_format: null
