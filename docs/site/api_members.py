"""A Griffe extension, which chooses the members that the API reference shows."""

import griffe


class ApiMembers(griffe.Extension):
    """Leave out what inspecting a dataclass finds, but a reader has no use for."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        # A field's default would be described by the docstring of its type.
        for name, member in list(cls.members.items()):
            if not member.is_alias and member.is_attribute and "property" not in member.labels:
                cls.del_member(name)
        # Users read the classes that list their attributes, and never construct them.
        if cls.docstring and "Attributes:" in cls.docstring.value and "Args:" not in cls.docstring.value:
            cls.members.pop("__init__", None)
