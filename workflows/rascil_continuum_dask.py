"""The pipeline of rascil_continuum.py on a local Dask cluster, bound to loopback. Needs RASCIL."""

from distributed import Client, LocalCluster
from rascil.workflows.rsexecute.execution_support.rsexecute import rsexecute

import rascil_hvox
from rascil_continuum import run_pipeline

if __name__ == "__main__":
    rascil_hvox.register()  # It reaches the workers of clients made before or after it.
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **loopback)
    with cluster, Client(cluster) as client:
        rsexecute.set_client(client)
        run_pipeline()
