"""The stages as Prefect tasks, what a flow run shows of them, and the server that it reports to."""
