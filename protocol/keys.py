"""CURVE key pairs in a folder, and which disciplines each admits."""

import logging
import os
import re
from collections.abc import Collection
from dataclasses import field
from pathlib import Path

import zmq

from coopt.protocol.errors import ProblemError
from coopt.protocol.formats import check_version
from coopt.protocol.platform import readable_by_others
from coopt.protocol.text import listed
from coopt.records import comparable

logger = logging.getLogger("coopt")

VERSION = 1
COORDINATOR = "coordinator"
_PUBLIC, _SECRET = ".key", ".key_secret"
_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"  # 32 bytes in Z85
_UNFIT_FOR_A_FILE = re.compile(r'^[.\s]|[\x00-\x1f<>:"/\\|?*]|[.\s]$|^$')


@comparable
class KeyPair:
    public: bytes
    secret: bytes = field(repr=False)

    @classmethod
    def random(cls) -> "KeyPair":
        return cls(*zmq.curve_keypair())


@comparable
class Credentials:
    """What a worker needs to reach a coordinator that uses keys."""

    own: KeyPair
    coordinator: bytes


def admits(key: str, discipline: str) -> bool:
    return discipline == key or discipline.startswith(f"{key}.")


def generate(name: str, folder: Path) -> tuple[Path, Path]:
    """Write a new pair as ZeroMQ certificates, and return the public and the secret file."""
    if _UNFIT_FOR_A_FILE.search(name):
        raise ProblemError(f'"{name}" cannot name a key, because it cannot name a file')
    public, secret = folder / f"{name}{_PUBLIC}", folder / f"{name}{_SECRET}"
    for path in (public, secret):
        if os.path.lexists(path):
            raise ProblemError(f"{path} exists: remove the pair first if you mean to replace it")
    pair = KeyPair.random()
    text = f'metadata\n    coopt-version = "{VERSION}"\ncurve\n'
    text += f'    public-key = "{pair.public.decode()}"\n'
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _create(secret, f'{text}    secret-key = "{pair.secret.decode()}"\n', 0o600)
        _create(public, text, 0o644)
    except OSError as error:
        raise ProblemError(f"cannot write keys in {folder}: {error.strerror}") from None
    return public, secret


def own_pair(name: str, folder: Path) -> KeyPair:
    path = folder / f"{name}{_SECRET}"
    if not path.is_file():
        raise ProblemError(f"{path} is missing: make it with `coopt keygen {name} --keys {folder}`")
    if readable_by_others(path):
        logger.warning("other users can read %s: run `chmod 600` on it", path)
    secret = _read(path, "secret-key")
    try:
        return KeyPair(zmq.curve_public(secret), secret)
    except zmq.ZMQError:
        raise ProblemError(f"{path} holds no sound secret-key") from None


def credentials(disciplines: Collection[str], folder: Path) -> Credentials:
    """Load the most specific secret key in `folder` that admits all these disciplines."""
    owned = [path.name.removesuffix(_SECRET) for path in folder.glob(f"*{_SECRET}")]
    fitting = [key for key in owned if all(admits(key, name) for name in disciplines)]
    if not fitting:
        raise ProblemError(
            f"no secret key in {folder} admits {listed(disciplines)}: a key NAME admits the "
            "disciplines NAME and NAME.*, and `coopt keygen NAME` makes one"
        )
    theirs = folder / f"{COORDINATOR}{_PUBLIC}"
    if not theirs.is_file():
        raise ProblemError(f"{theirs} is missing: copy it from the coordinator's folder of keys")
    return Credentials(own_pair(max(fitting, key=len), folder), _read(theirs, "public-key"))


def owners(public: bytes, folder: Path) -> list[str]:
    """The names under which the folder holds this public key."""
    names = []
    for path in sorted(folder.glob(f"*{_PUBLIC}")):
        try:
            if _read(path, "public-key") == public:
                names.append(path.name.removesuffix(_PUBLIC))
        except ProblemError as error:
            logger.warning("%s", error)
    return names


def _create(path: Path, text: str, mode: int) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
        file.write(text)


def _read(path: Path, entry: str) -> bytes:
    try:
        text = path.read_text(encoding="latin-1")
    except OSError as error:
        raise ProblemError(f"{path} cannot be read: {error.strerror}") from None
    if version := re.search(r'coopt-version\s*=\s*"(\d{1,9})"', text):
        check_version(path, int(version[1]), VERSION)
    found = re.search(rf'{entry}\s*=\s*"({_KEY})"', text)
    if not found:
        raise ProblemError(f"{path} holds no {entry}: it is not a key from `coopt keygen`")
    return found[1].encode()
