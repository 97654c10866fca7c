"""The folder that Zarr drafts a store in. Importing this needs Zarr."""

import asyncio
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore


class DraftStore(LocalStore):  # type: ignore[misc]
    """Writes that are under way when a draft is given up do not make its folder again."""

    async def _open(self, **_: Any) -> None:
        self._is_open = True

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._put, Path(key), value.as_numpy_array())

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    def _put(self, key: Path, content: Any) -> None:
        for folder in key.parents[-2::-1]:
            (self.root / folder).mkdir(exist_ok=True)
        (self.root / key).write_bytes(content)
