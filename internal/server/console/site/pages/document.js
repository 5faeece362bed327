// One document: its content, its conflicts and its attachments.
import { onConflict, randomId } from '../api.js';
import { addressOf, attach, changeAsShown, contentOf, keepVersion, parseObject, readAttachment, readHistory, readVersions, removeVersions, save } from '../documents.js';
import { draftOf } from '../drafts.js';
import { ask, field, form, report, toast } from '../parts/dialogs.js';
import { h, saveFile } from '../parts/dom.js';
import { count, size } from '../parts/format.js';
import { badge, button, card, code, heading, json, loaded, note, notice, soft, table } from '../parts/widgets.js';
import { whoSees } from './why.js';
import { historyCard } from './document-history.js';
/** @import { Doc, Place } from '../documents.js' */

/** Only types that cannot run script are shown. A blob: URL has the console's origin. */
const PREVIEWED = /^image\/(png|jpeg|gif|webp|avif)$/;
const MAX_PREVIEW_BYTES = 5 << 20;
const MAX_PREVIEWS = 10;

/**
 * @param {Place} place
 * @param {string} id
 * @param {AbortSignal} left
 */
export function documentPage(place, id, left) {
  /** @type {[string, string]} */
  const back = [place.database, addressOf(place)];
  const draft = draftOf(place, id);
  return loaded(async (reload) => {
    const past = await readHistory(place, id);
    const versions = await readVersions(place, id).catch((error) => {
      if (error.status !== 404 || !(draft.get() || past)) throw error;
    });
    const history = past && historyCard(place, id, past, reload);
    if (!versions && !draft.get()) return [heading(id, { back, badges: badge('Deleted', 'bad') }), history];
    if (!versions) {
      return [
        heading(id, { back }), notice('warn', 'Somebody has deleted this document. Your edit was not saved.'),
        card('Your edit', h('div', 'body', h('pre', { tabIndex: 0 }, code(draft.get()?.text ?? ''))), discardButton(draft, reload)), history,
      ];
    }
    const [doc] = versions;
    // Design documents come from --design-docs, or from a self-service database's owner.
    const editable = !place.as && !id.startsWith('_design/');
    return [
      heading(id, {
        back, about: ['Revision ', code(doc._rev)], badges: versions.length > 1 && badge(count(versions.length - 1, 'conflict'), 'bad'),
        actions: editable && button('Delete document', () => remove(place, versions, reload), 'danger'),
      }),
      place.as && notice('warn', 'This is what ', code(place.as), ' may read. It cannot be edited here.'),
      card('Content', h('div', 'body', editable ? editor(place, versions, reload) : json(contentOf(doc)))),
      versions.length > 1 && conflicts(place, versions, editable, reload),
      attachments(place, versions, editable && reload, left),
      editable && whoSees(place, id),
      history,
    ];
  }, heading(id, { back })).element;
}

/** @param {string} text */
function parseContent(text) {
  const content = parseObject(text, 'content');
  const reserved = Object.keys(content).find((name) => name.startsWith('_'));
  if (reserved) throw new Error(`Leave out “${reserved}”: fields that begin with _ are the store’s.`);
  return content;
}

/**
 * @param {string} value
 * @param {number} rows
 */
const contentBox = (value, rows) => h('textarea', { name: 'content', ariaLabel: 'Content as JSON', value, rows, spellcheck: false, autocapitalize: 'none' });

/**
 * @param {ReturnType<typeof draftOf>} draft
 * @param {() => Promise<void>} reload
 */
const discardButton = (draft, reload) => button('Discard my edit', () => {
  draft.discard();
  return reload();
});

/**
 * @param {Place} place
 * @param {Doc[]} versions
 * @param {() => Promise<void>} reload
 */
function editor(place, versions, reload) {
  const { _id, _rev, _attachments } = versions[0];
  const content = contentOf(versions[0]);
  const [draft, stored] = [draftOf(place, _id), JSON.stringify(content, null, 2)];
  const { text, base } = draft.get() ?? { text: stored, base: stored };
  const overtaken = base !== stored;
  const box = contentBox(text, Math.min(Math.max(text.split('\n').length + 1, 6), 28));
  const discard = Object.assign(discardButton(draft, reload), { hidden: !draft.get() });
  box.oninput = () => {
    discard.hidden = box.value === base;
    if (discard.hidden) draft.discard();
    else draft.set({ text: box.value, base });
  };
  return form([
    overtaken && notice('warn', 'The content has changed since you began your edit. This is what is stored, and below it what you typed.'),
    overtaken && json(content), box,
  ], [h('button', overtaken ? 'danger' : 'primary', overtaken ? 'Save over it' : 'Save'), discard], async () => {
    const sent = box.value;
    const edited = { ...parseContent(sent), _id, _rev, _attachments };
    await changeAsShown(place, versions, () => save(place, edited)).then(() => {
      if (box.value === sent) draft.discard();
      toast('Document saved.');
    }, (error) => {
      if (error.status !== 409) throw error;
      toast(error.message, 'bad');
    });
    await reload();
  });
}

/** @param {Place} place */
export function newDocument(place) {
  const random = randomId(); // The same for each try, so that one whose answer was lost does not make two.
  ask({
    title: 'New document', action: 'Create',
    content: [field('Id', h('input', { name: 'id', autocomplete: 'off', autocapitalize: 'none' }), 'Leave it empty for a random one.'), contentBox('{\n  \n}', 8)],
    async submit(values) {
      const _id = String(values.get('id')).trim() || random;
      if (_id.startsWith('_')) throw new Error('An id cannot begin with _.');
      await save(place, { ...parseContent(String(values.get('content'))), _id })
        .catch(onConflict(_id === random ? `An earlier try has made the document, as ${_id}.` : 'A document has this id already.'));
      return _id;
    },
    done: 'Document created.', after: (doc) => location.assign(addressOf(place, { doc })),
  });
}

/**
 * @param {Place} place
 * @param {Doc[]} versions
 * @param {() => Promise<void>} reload
 */
function remove(place, versions, reload) {
  ask({
    title: `Delete ${versions[0]._id}?`, action: 'Delete', danger: true, done: 'Document deleted.',
    content: h('p', {}, `It leaves every device at its next sync${versions.length > 1 ? ', with its conflicting versions' : ''}.`),
    submit: () => changeAsShown(place, versions, () => removeVersions(place, versions)), reload,
    after() {
      draftOf(place, versions[0]._id).discard();
      location.replace(addressOf(place));
    },
  });
}

/**
 * @param {Place} place
 * @param {Doc[]} versions
 * @param {boolean} editable
 * @param {() => Promise<void>} reload
 */
function conflicts(place, versions, editable, reload) {
  const keep = (/** @type {Doc} */ kept) => ask({
    title: 'Keep this version?', action: 'Keep it', done: 'Conflict resolved.', reload,
    content: h('p', {}, 'The others are deleted, with their attachments. To merge them, first save the merged content above, and then keep that version.'),
    submit: () => changeAsShown(place, versions, () => keepVersion(place, versions, kept)),
  });
  const names = [...new Set(versions.flatMap((version) => Object.keys(contentOf(version))))];
  const differing = names.filter((name) => new Set(versions.map((version) => JSON.stringify(version[name]))).size > 1);
  return card('Conflicts', [
    note(differing.length ? `These versions were written apart, and differ in: ${differing.join(', ')}.` : 'These versions were written apart, and have the same fields.'),
    h('div', 'versions', versions.map((version, i) => h('article', {},
      h('p', 'badges', code(version._rev), i === 0 && badge('Shown to devices', 'good')),
      json(contentOf(version)),
      version._attachments && h('p', {}, soft(`Attachments: ${Object.keys(version._attachments).join(', ')}`)),
      editable && button('Keep', () => keep(version), 'small', version._rev)))),
  ]);
}

/**
 * @param {Place} place
 * @param {Doc[]} versions
 * @param {false | (() => Promise<void>)} reload False if they cannot be changed.
 * @param {AbortSignal} left
 */
function attachments(place, versions, reload, left) {
  const [doc] = versions;
  const files = Object.entries(doc._attachments ?? {});
  const previewed = files.filter(([, { content_type, length }]) => PREVIEWED.test(content_type) && length <= MAX_PREVIEW_BYTES).slice(0, MAX_PREVIEWS);

  /** @param {(typeof files)[0]} file */
  function preview([name, { content_type }]) {
    const image = h('img', { className: 'preview', alt: '' });
    readAttachment(place, doc, name).then((blob) => {
      image.src = URL.createObjectURL(blob.slice(0, blob.size, content_type));
      left.addEventListener('abort', () => URL.revokeObjectURL(image.src));
    }, () => image.remove());
    return image;
  }

  const fetchFile = (/** @type {string} */ name) => readAttachment(place, doc, name).then((blob) => saveFile(name, blob), (error) => toast(error.message, 'bad'));
  const detach = (/** @type {string} */ name) => ask({
    title: `Remove ${name}?`, action: 'Remove', danger: true, done: 'Attachment removed.', reload: reload || undefined,
    content: h('p', {}, 'It leaves every device at its next sync.'),
    submit: () => changeAsShown(place, versions, () => save(place, { ...doc, ...{ _attachments: Object.fromEntries(files.filter(([other]) => other !== name)) } })),
  });
  const picker = h('input', { type: 'file', hidden: true });
  picker.onchange = () => {
    const file = picker.files?.[0];
    picker.value = ''; // Else choosing the same file again would be no change.
    if (!reload || !file) return;
    const [submit, done] = [() => changeAsShown(place, versions, () => attach(place, doc, file)), 'Attachment saved.'];
    if (!files.some(([name]) => name === file.name)) report(submit(), done, reload);
    else ask({ title: `Replace ${file.name}?`, content: h('p', {}, 'The attachment of this name is lost.'), action: 'Replace', danger: true, submit, done, reload });
  };

  return card('Attachments', files.length === 0 ? note('None.') : table(files, [
    ['Name', (file) => h('span', 'entity', previewed.includes(file) && preview(file), h('strong', {}, file[0]))],
    ['Type', ([, { content_type }]) => code(content_type)],
    ['Size', ([, { length }]) => size(length), 'numeric'],
    ['Actions', ([name]) => [button('Download', () => fetchFile(name), 'small', name), reload && button('Remove', () => detach(name), 'small danger', name)], 'controls'],
  ]), reload && [picker, button('Attach a file', () => picker.click(), 'small')]);
}
