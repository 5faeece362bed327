# `couchgate serve --dev` applies these to the database checklist. For a copy of the demo, give this folder to --rules.
# With a rules file, edits merge field by field, so a tick survives a rewording.
stamp:
  create: {authorId: user.id}
update:
  # An item without an authorId is everybody's.
  - require: "!('text' in changed) || !has(old.authorId) || old.authorId == user.id"
    message: only its author may edit an item's text
