"""Fetches a checkpoint from the Hugging Face Hub, and fails quickly and with the cause without one."""

import logging
from pathlib import Path

from huggingface_hub import errors, get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache

log = logging.getLogger(__name__)

_ADVICE = "or use agent=file agent.path=PATH for a local checkpoint, or agent=bundled"
_LOG_IN = "log in with `hf auth login` or HF_TOKEN"
_NETWORK = "check the network, any proxy, and HF_ENDPOINT"
# After these the hub has spoken about the file itself, so that an earlier download does not stand in for it.
_FINAL: dict[type[Exception], str] = {
    errors.HFValidationError: "that is no name of a repository; write agent.repo=OWNER/NAME",
    errors.GatedRepoError: f"the repository is gated; accept its terms on its page and {_LOG_IN}",
    errors.DisabledRepoError: "the hub has disabled the repository; choose another agent.repo",
    errors.RepositoryNotFoundError: f"the hub does not offer it, or it is private; check agent.repo and {_LOG_IN}",
    errors.RevisionNotFoundError: "the hub does not offer that revision; check agent.revision",
    errors.RemoteEntryNotFoundError: "the hub does not offer that file; check agent.file",
}
_STATUSES = {
    401: f"the credentials were refused (401); {_LOG_IN}",
    403: "access was refused (403); check what your token may read, and whether a proxy or firewall blocks the hub",
    404: "it was not found (404); check agent.repo, agent.file and HF_ENDPOINT",
    407: "a proxy wants a login (407); give it in HTTPS_PROXY",
    429: f"the hub's rate limit is reached (429); try again later, or {_LOG_IN}",
}


def _cause(error: BaseException) -> str:
    """What went wrong, and what to do."""
    if isinstance(error, errors.LocalEntryNotFoundError) and error.__cause__ is not None:
        return _cause(error.__cause__)
    for kind, text in _FINAL.items():
        if isinstance(error, kind):
            return text
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "HF_HUB_OFFLINE is set; unset it"
    if isinstance(error, errors.FileMetadataError):
        return f"cannot reach the hub, since something else answered, such as a proxy's or a login page; {_NETWORK}"
    if status := getattr(getattr(error, "response", None), "status_code", None):
        other = (
            f"the server failed ({status}); try again later"
            if status >= 500
            else f"the answer was {status}; {_NETWORK}"
        )
        return _STATUSES.get(status, other)
    if isinstance(error, OSError) and error.filename:
        return (
            f"cannot write {error.filename} ({error.strerror}); set HF_HOME to a folder with room that you may write to"
        )
    detail = " ".join(str(error).split())[:120]
    return f"cannot reach the hub ({type(error).__name__}: {detail}); {_NETWORK}"


def download(repo: str, file: str, revision: str, timeout: float = 5.0) -> Path:
    """The path of `file` in the hub's cache. If the hub is out of reach, an earlier download is used.

    Raises ValueError.
    """
    name = f"{repo}/{file} at {revision}"
    try:
        # One request without retries: left to itself, the download would go on trying for half a minute.
        found = get_hf_file_metadata(hf_hub_url(repo, file, revision=revision), timeout=timeout)
        if found.commit_hash is None:
            raise errors.FileMetadataError
        return Path(hf_hub_download(repo, file, revision=revision, etag_timeout=timeout))
    except Exception as error:  # the HTTP client's own errors, whose classes change between hub versions
        cached = None if isinstance(error, tuple(_FINAL)) else try_to_load_from_cache(repo, file, revision=revision)
        if not isinstance(cached, str):
            raise ValueError(f"cannot get {name}: {_cause(error)}, {_ADVICE}") from error
        log.warning("using the cached copy of %s: %s", name, _cause(error).partition(";")[0])
        return Path(cached)
