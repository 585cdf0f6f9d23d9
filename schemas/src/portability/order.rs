//! Checks a bundle, and puts its items in the order in which they are applied.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use super::{Bundle, Entry, Item, secrets};
use crate::{
    Error,
    error::quoted,
    json::{Json, Kind, from_value},
    limits,
};

impl Bundle {
    /// Validates a bundle, and returns its origin and its entries in the order to apply them. It looks for secrets
    /// first, because the other checks may quote a value in their errors.
    #[doc(hidden)]
    pub fn read(bundle: Json) -> Result<(String, Vec<Entry>), Error> {
        // One item is parsed at a time, since all of them would take many times the bundle's size.
        let (rest, [written]) = bundle.take_out(["items"]);
        let rest = parse_without_secrets("", &rest)?;
        let (mut items, mut entries, mut mistake) = (Vec::new(), Vec::new(), None);
        let written = written.filter(|items| items.kind() == Kind::Array).unwrap_or_default();
        let mut indexes = 0..;
        let refusal = written.find_child(|_, item| {
            let place = format!("items[{}]", indexes.next()?);
            let item = match parse_without_secrets(&place, &item) {
                Ok(item) => from_value::<Item>(&place, &item),
                Err(refusal) => return Some(refusal),
            };
            match item {
                Ok(_) if items.len() > limits::BUNDLE_ITEMS => {}
                Ok(mut item) => {
                    let payload = std::mem::take(&mut item.payload);
                    entries.push(Some(Entry::read(&format!("{place}.payload"), Item { payload, ..item.clone() })));
                    items.push(item);
                }
                Err(error) => drop(mistake.get_or_insert(error)),
            }
            None
        });
        refusal.map_or(Ok(()), Err)?;
        let Self { source, .. } = from_value("", &rest)?;
        mistake.map_or(Ok(()), Err)?;
        if !(1..=limits::URL_BYTES).contains(&source.origin.len()) {
            return Err(Error::invalid("source.origin", "expected the URL of a host, or the name of an adapter"));
        } else if items.len() > limits::BUNDLE_ITEMS {
            return Err(Error::invalid(
                "items",
                format!("a bundle has at most {} items; split it", limits::BUNDLE_ITEMS),
            ));
        }
        let entries = order(&items)?.into_iter().filter_map(|index| entries[index].take());
        Ok((source.origin, entries.collect::<Result<_, _>>()?))
    }
}

fn parse_without_secrets(place: &str, part: &Json) -> Result<Value, Error> {
    let value = part.parse_within(limits::PARSED_BYTES)?.into_owned();
    let Some(path) = secrets::find(place, &value) else { return Ok(value) };
    let path = path.trim_start_matches('.');
    Err(Error::invalid(path, "it holds a literal credential; name a credentialRef instead").with("keyPath", path))
}

/// Sorts the items' indexes so that dependencies come first. A dependency on a ref that is not in the bundle is
/// ignored, since an export of only some kinds leaves such refs.
fn order(items: &[Item]) -> Result<Vec<usize>, Error> {
    let mut places = HashMap::with_capacity(items.len());
    for (index, item) in items.iter().enumerate() {
        let refuse = |problem| Err(Error::invalid(&format!("items[{index}].ref"), problem));
        if !(1..=2 * limits::KEY_BYTES).contains(&item.r#ref.len()) {
            return refuse(format!("expected 1 to {} bytes", 2 * limits::KEY_BYTES));
        } else if let Some(earlier) = places.insert(item.r#ref.as_str(), index) {
            return refuse(format!("{} is also the ref of items[{earlier}]", quoted(&item.r#ref)));
        }
    }
    let needs = |index: usize| items[index].depends_on.iter().filter_map(|name| places.get(name.as_str()).copied());
    let (mut awaited, mut dependents) = (vec![0; items.len()], vec![Vec::new(); items.len()]);
    for (index, needed) in (0..items.len()).flat_map(|index| needs(index).map(move |needed| (index, needed))) {
        awaited[index] += 1;
        dependents[needed].push(index);
    }
    let mut ready: BTreeSet<_> =
        (0..items.len()).filter(|index| awaited[*index] == 0).map(|index| (items[index].kind, index)).collect();
    let mut order = Vec::with_capacity(items.len());
    while let Some((_, index)) = ready.pop_first() {
        order.push(index);
        for &dependent in &dependents[index] {
            awaited[dependent] -= 1;
            ready.extend((awaited[dependent] == 0).then_some((items[dependent].kind, dependent)));
        }
    }
    let Some(mut stuck) = awaited.iter().position(|count| *count > 0) else { return Ok(order) };
    // An item that is left over may only depend on a cycle. Follow its dependencies until one repeats, to name the
    // cycle itself.
    let (mut walk, mut seen) = (Vec::new(), HashMap::new());
    while !seen.contains_key(&stuck) {
        seen.insert(stuck, walk.len());
        walk.push(items[stuck].r#ref.as_str());
        stuck = needs(stuck).find(|needed| awaited[*needed] > 0).unwrap_or(stuck);
    }
    let cycle: Vec<_> = walk[seen[&stuck]..].iter().copied().take(20).collect();
    let shown = cycle.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
    Err(Error::invalid(&format!("items[{stuck}].dependsOn"), format!("these depend on each other in a cycle: {shown}"))
        .with("cycle", cycle))
}
