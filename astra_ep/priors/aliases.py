"""Second names for the attributes of priors, which keep programs that use them working."""

from abc import ABCMeta
from typing import Any


class Alias:
    """Another name for the attribute ``target``: to read, set, override, or pass as a keyword."""

    def __init__(self, target: str) -> None:
        self.target = target

    def __get__(self, instance: Any, owner: type) -> Any:
        return getattr(owner if instance is None else instance, self.target)

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self.target] = value


class WithAliases(ABCMeta):
    """The metaclass of classes that have an `Alias`, so that subclasses inherit all its uses.

    A class may list further keywords that stand for its fields in ``_aliases``.
    """

    def __init__(cls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> None:
        super().__init__(name, bases, members)
        inherited = {
            old: new for base in bases for old, new in getattr(base, "_aliases", {}).items()
        }
        own = {old: alias.target for old, alias in members.items() if isinstance(alias, Alias)}
        kept = {old: new for old, new in inherited.items() if old not in members}
        cls._aliases: dict[str, str] = kept | own | members.get("_aliases", {})
        for old, new in inherited.items():
            if old in members and new not in members:  # overridden under its second name
                setattr(cls, new, Alias(old))

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        fields = getattr(cls, "__dataclass_fields__", ())
        for old, new in cls._aliases.items():
            if old in keywords and new in fields:
                keywords[new] = keywords.pop(old)
        return super().__call__(*arguments, **keywords)
