"""A throw-away Prefect server, run as a script. It prints its port when ready, and ends when stdin closes.

The pipe closes however its parent dies, so not even SIGKILL leaves the server or its folder behind.
"""

import asyncio
import gc
import os
import shutil
import socket
import sys
import threading


def _end_with_parent(home: str) -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    shutil.rmtree(home, ignore_errors=True)
    os._exit(0)


async def _serve() -> None:
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.server.database import orm_models, provide_database_interface
    from sqlalchemy.schema import CreateIndex, CreateTable

    # An empty database needs only today's tables, and not the hundred migrations that led to them.
    async with (await provide_database_interface().engine()).begin() as connection:
        for table in orm_models.Base.metadata.tables.values():
            await connection.execute(CreateTable(table))
            for index in table.indexes:  # Some are declared twice, which `create_all` trips over.
                await connection.execute(CreateIndex(index, if_not_exists=True))
    server = uvicorn.Server(uvicorn.Config(create_app(ephemeral=True), log_level="error", lifespan="on"))
    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    serving = asyncio.create_task(server.serve([listener]))
    while not (server.started or serving.done()):
        await asyncio.sleep(0.01)
    gc.freeze()
    gc.enable()
    if server.started:
        print(listener.getsockname()[1], flush=True)
    await serving


if __name__ == "__main__":
    gc.disable()  # Starting makes millions of objects and next to no garbage.
    threading.Thread(target=_end_with_parent, args=[os.environ["PREFECT_HOME"]], daemon=True).start()
    asyncio.run(_serve())
