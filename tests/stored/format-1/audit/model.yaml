format_version: 1
columns: [sensor_0]
transition:
- [1.0]
emission:
- [1.0]
process_cov:
- [8.232358513585463e-08]
obs_cov:
- [3.050659024971901]
init_mean: [12.54880991179392]
init_cov:
- [7639511.8046033215]
