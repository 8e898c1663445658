"""Fetches a checkpoint from the Hugging Face Hub, and fails quickly without one."""

import logging
from pathlib import Path

from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache
from huggingface_hub.errors import EntryNotFoundError, RepositoryNotFoundError, RevisionNotFoundError

log = logging.getLogger(__name__)

_ADVICE = "use agent=file agent.path=PATH for a local checkpoint, or agent=bundled"


def download(repo: str, file: str, revision: str, timeout: float = 5.0) -> Path:
    """The path of `file` in the hub's cache. Without a connection an earlier download is used. Raises ValueError."""
    name = f"{repo}/{file} at {revision}"
    try:
        # One request without retries: left to itself, the download would go on trying for half a minute.
        get_hf_file_metadata(hf_hub_url(repo, file, revision=revision), timeout=timeout)
        return Path(hf_hub_download(repo, file, revision=revision, etag_timeout=timeout))
    except (RepositoryNotFoundError, RevisionNotFoundError, EntryNotFoundError) as error:
        raise ValueError(f"the hub does not offer {name} ({type(error).__name__}); {_ADVICE}") from error
    except Exception as error:  # the HTTP client's own errors, whose classes change between hub versions
        cached = try_to_load_from_cache(repo, file, revision=revision)
        if not isinstance(cached, str):
            raise ValueError(f"cannot reach the hub for {name} ({type(error).__name__}); {_ADVICE}") from error
        log.warning("cannot reach the hub, so using the cached copy of %s", name)
        return Path(cached)
