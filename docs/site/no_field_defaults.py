"""A Griffe extension for the API reference."""

import griffe


class NoFieldDefaults(griffe.Extension):
    """Leave out the defaults of dataclass fields, which inspection would describe by the docstring of their type."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        for name, member in list(cls.members.items()):
            if not member.is_alias and member.is_attribute and "property" not in member.labels:
                cls.del_member(name)
