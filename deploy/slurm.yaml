# Workers as SLURM jobs:  nmfprep run scene.hdr -o scene.zarr --cluster deploy/slurm.yaml
# It needs the jobqueue extra. The nodes must see this Python environment, the input and the store.
cluster_class: dask_jobqueue.SLURMCluster
cluster_kwargs:
  job_name: nmfprep
  # queue: the partition
  # account: the project to charge
  # interface: the network that the nodes share, such as ib0
  cores: 8
  processes: 8 # one thread for each worker
  memory: 32GiB
  walltime: "02:00:00"
  # Workers retire before SLURM ends their job, which is then replaced. Their web pages stay on loopback.
  worker_extra_args: [--lifetime, 110m, --lifetime-stagger, 4m, --dashboard-address, "127.0.0.1:0"]
  # A login node is shared: the scheduler takes only TLS connections, with keys made for this run.
  security: true
  shared_temp_directory: . # holds the keys until the run ends
  scheduler_options:
    dashboard_address: 127.0.0.1:0
adapt_kwargs:
  minimum: 8
  maximum: 32
wait_seconds: 3600 # how long the run may be without a worker, as while its jobs queue
