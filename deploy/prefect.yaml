# Register from the root of the checkout:  prefect deploy --all --prefect-file deploy/prefect.yaml
#
# Read when registering:
#   NMFPREP_INBOX, NMFPREP_OUTBOX   folders or URLs, as the workers see them
#   NMFPREP_CLUSTER                 a Dask scheduler's address, or a cluster file; unset for local clusters
# Read by the Prefect worker:
#   NMFPREP_ROOT                    the folder that holds flows/
name: nmfprep

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $NMFPREP_ROOT }}"

definitions:
  work_pool: &work_pool
    name: nmfprep
  compute: &compute
    cluster: "{{ $NMFPREP_CLUSTER }}"

deployments:
  - name: scheduled
    entrypoint: flows/inbox.py:unmix_inbox
    description: Every minute, queue a run for each new or changed cube in the inbox.
    work_pool: *work_pool
    parameters:
      inbox: "{{ $NMFPREP_INBOX }}"
      outbox: "{{ $NMFPREP_OUTBOX }}"
      compute: *compute
    schedules:
      - slug: tick
        interval: 60
    # Ticks are short, and may overlap. The limit is for the heap of late ones that a worker finds after a
    # pause: the first finds all that the others would.
    concurrency_limit:
      limit: 3
      collision_strategy: CANCEL_NEW

  # The ticks start these runs, and set the limit of this work queue from their parameter at_once.
  - name: from-inbox
    entrypoint: flows/inbox.py:unmix_cube
    description: One cube of the inbox.
    work_pool:
      <<: *work_pool
      work_queue_name: cubes

  - name: on-demand
    entrypoint: flows/scene.py:unmix_scene
    description: Split one cube into materials and maps.
    work_pool: *work_pool
    parameters:
      compute: *compute
    concurrency_limit: 2

  - name: on-demand
    entrypoint: flows/sweep.py:sweep_scene
    description: Compare ranks and values of epsilon on one scene.
    work_pool: *work_pool
    parameters:
      compute: *compute
    concurrency_limit: 1
