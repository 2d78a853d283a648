"""The class that policies derive from, and how the native part is told of one."""

from __future__ import annotations

import functools
import os
import sys
import types
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

from ._native import Setup


class Policy:
    """Chooses victims. Subclass it, and pass the class wherever a policy is named.

    There is an instance for each k, trial and process. A request for a resident page calls `hit`.
    Any other calls `victim` if k pages are resident, and then `loaded`. Pages are the trace's own
    numbers. The host keeps track of the resident pages, counts, and checks each victim.

    Attributes:
        name: What results call it. By default that is the class's name.
        randomized: Whether its choices depend on `setup.seed`, so that trials differ.
        hits: In a live run each hit costs a fault. `"watched"` asks only for those that were given
            to `watch`, and promises that no other changes the victims.
        timeout: The seconds that one call may take in a live run or on the command line, or 0 for
            no limit.
    """

    name: ClassVar[str]
    randomized: ClassVar[bool] = False
    hits: ClassVar[Literal["every", "watched"]] = "every"
    timeout: ClassVar[float] = 10
    _pagewarden_setup: Setup

    def __new__(cls, *arguments: Any, **_: Any) -> Self:
        policy = super().__new__(cls)
        # Here, so that a subclass need not call `__init__`, and may be frozen.
        if arguments:
            object.__setattr__(policy, "_pagewarden_setup", arguments[0])
        return policy

    def __init__(self, setup: Setup) -> None:
        """Starts with an empty cache. A subclass need not call this."""

    def hit(self, page: int) -> None:
        """A resident page was requested."""

    def victim(self, incoming: int) -> int:
        """Names a resident page to make room for `incoming`, and forgets it."""
        raise NotImplementedError

    def extra_victim(self) -> int | None:
        """Names one more page to evict with the last victim, until it gives `None`."""

    def loaded(self, page: int) -> None:
        """A page missed and is now resident."""
        raise NotImplementedError

    def freed(self, page: int) -> None:
        """The program has freed a resident page, and the policy must forget it.

        If this is not defined, the page keeps its frame until it is a victim.
        """

    def watch(self, pages: Iterable[int]) -> None:
        """Asks to hear of the next hit on each of these pages, if it is resident."""
        self._pagewarden_setup._watch(pages)

    def weight(self, page: int) -> int:
        """The cost of a miss on a page that has been requested."""
        return self._pagewarden_setup._weight(page)


PolicyLike: TypeAlias = "str | type[Policy] | functools.partial[Any]"


class Methods(NamedTuple):
    """An instance's methods. One that would do nothing is `None`, and is never called."""

    hit: Callable[[int], None] | None
    victim: Callable[[int], int]
    extra_victim: Callable[[], int | None] | None
    loaded: Callable[[int], None]
    freed: Callable[[int], None] | None
    every_hit: bool


class Description(NamedTuple):
    """A class and its options."""

    name: str
    randomized: bool
    timeout: float
    cls: type[Policy]
    options: dict[str, Any]

    def build(self, setup: Setup) -> Methods:
        policy = self.cls(setup, **self.options)

        def own(name: str) -> Any:
            method = getattr(policy, name)
            return None if getattr(method, "__func__", None) is getattr(Policy, name) else method

        for name in ["loaded", "victim"]:
            if own(name) is None:
                raise TypeError(f"{self.cls.__name__} must define `{name}`")
        # A policy that ignores its hits need not pay a fault for each.
        hit = None if _is_empty(policy.hit) else policy.hit
        every_hit = hit is not None and self.cls.hits == "every"
        return Methods(
            hit, policy.victim, own("extra_victim"), policy.loaded, own("freed"), every_hit
        )


def _is_empty(method: object) -> bool:
    """Whether a method's body is only `pass` or a docstring."""
    code = getattr(getattr(method, "__func__", None), "__code__", None)
    empty = [Policy.hit.__code__, (lambda: None).__code__]
    return code is not None and any(code.co_code == it.co_code for it in empty)


def _describe(policy: object) -> Description:
    options: dict[str, Any] = {}
    if isinstance(policy, functools.partial) and not policy.args:
        options, policy = policy.keywords, policy.func
    if isinstance(policy, Policy):
        raise TypeError(f"pass the class {type(policy).__name__}, and not an instance of it")
    if not (isinstance(policy, type) and issubclass(policy, Policy)):
        raise TypeError(
            f"a policy is a name or a subclass of pagewarden.Policy, not {policy!r:.60}"
        )
    name = vars(policy).get("name", policy.__name__)
    if not isinstance(name, str) or not name:
        raise TypeError(f"{policy.__name__}.name must be a string")
    if policy.hits not in ("every", "watched"):
        raise TypeError(f'{name}.hits must be "every" or "watched"; give a counter another name')
    if not isinstance(policy.timeout, int | float) or not policy.timeout >= 0:
        raise TypeError(f"{name}.timeout must be a number of seconds, or 0 for none")
    # A large value, or one that is shown by its address, would make a poor name.
    shown = [f":{key}={value}" for key, value in options.items()]
    shown = [it for it in shown if len(it) <= 60 and it.isprintable() and " at 0x" not in it]
    return Description(
        name + "".join(shown), bool(policy.randomized), policy.timeout, policy, options
    )


def describe(given: PolicyLike | Iterable[PolicyLike] | None) -> list[str | Description]:
    """The policies as the native part takes them."""
    if given is None:
        return []
    if isinstance(given, Mapping):
        raise TypeError("give the policies as a list; `name` in a class says what to call it")
    if isinstance(given, str):
        given = given.split(",")
    elif not isinstance(given, Iterable):
        given = [given]
    found: dict[str, str | Description] = {}
    for policy in given:
        new = policy.strip() if isinstance(policy, str) else _describe(policy)
        name = new if isinstance(new, str) else new.name
        if name in found and not (isinstance(new, str) and isinstance(found[name], str)):
            raise ValueError(
                f"two policies are called `{name}`; make one a subclass with its own `name`"
            )
        found[name] = new
    if not found:
        raise ValueError("`policy` is empty; name one, or leave it out")
    return list(found.values())


def load(given: os.PathLike[str], options: Sequence[tuple[str, str]]) -> Description | str:
    """The policy in `FILE` or `FILE:CLASS`, or else what is wrong with the way it was named."""
    path, wanted = os.fspath(given), ""
    before, colon, after = path.rpartition(":")
    if colon and after.isidentifier() and not os.path.exists(path):
        path, wanted = before, after
    try:
        with open(path, "rb") as file:
            source = file.read()
    except OSError as error:
        return f"cannot read {path}: {error.strerror}"
    module = _execute(source, os.path.abspath(path))
    classes = {
        name: it
        for name, it in vars(module).items()
        if isinstance(it, type) and issubclass(it, Policy) and it is not Policy
    }
    own = list(dict.fromkeys(it for it in classes.values() if it.__module__ == module.__name__))
    if wanted in classes:
        cls = classes[wanted]
    elif not wanted and len(own) == 1:
        cls = own[0]
    elif classes:
        return f"name one of {', '.join(classes)}, as in python:{path}:{[*classes][-1]}"
    else:
        return f"{path} has no subclass of pagewarden.Policy"
    keywords = {name.replace("-", "_"): _literal(value) for name, value in options}
    return _describe(functools.partial(cls, **keywords))


def _execute(source: bytes, path: str) -> types.ModuleType:
    """Runs a file as a module of its own, which can import the modules beside it."""
    module = types.ModuleType(f"pagewarden_policy_{len(sys.modules)}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    if os.path.dirname(path) not in sys.path:
        sys.path.append(os.path.dirname(path))
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))  # noqa: S102
    return module


def _literal(text: str) -> Any:
    import ast

    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def quote(error: BaseException, notes: bool = True) -> str:
    """A traceback without this file's frames, as indented lines to follow a message."""
    import traceback

    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename == __file__:
        frames = frames.tb_next
    shown = traceback.TracebackException(type(error), error, frames)
    if not notes:
        shown.__notes__ = None
    return "".join(f"\n  {line}" for line in "".join(shown.format()).splitlines())
