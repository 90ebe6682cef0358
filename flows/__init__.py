"""The Prefect flows that operators deploy and schedule. deploy/prefect.yaml registers them."""
