"""A Zarr folder that stops being written once its draft has failed."""

from typing import Any

from zarr.storage import LocalStore

from jaxeco._files.drafts import Draft


def store_for(draft: Draft) -> LocalStore:
    class DraftStore(LocalStore):
        """After an error Zarr's other writes go on, and would bring back a folder that was removed."""

        async def set(self, key: str, value: Any) -> None:
            with draft.keeping_failure():
                if not draft.failure:
                    await super().set(key, value)

        async def set_if_not_exists(self, key: str, value: Any) -> None:
            with draft.keeping_failure():
                if not draft.failure:
                    await super().set_if_not_exists(key, value)

    return DraftStore(draft.path)
