create: "!has(doc.parent) || get(doc.parent).title != 'Locked'"
update:
  - require: "!('price' in changed) || user.role in ['owner', 'admin']"
    message: only the office may change the price
stamp:
  create: {createdBy: user.id}
subsets:
  open: doc.status != 'closed'
  projects: doc.project in args.ids
