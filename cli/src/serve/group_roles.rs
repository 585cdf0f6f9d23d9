//! Which of an issuer's groups gives which role.

use std::{collections::BTreeMap, str::FromStr};

use pinion_schemas::key::Role;

/// What the parts of an LDAP name begin with.
const ATTRIBUTES: [&str; 9] = ["cn", "ou", "dc", "o", "c", "l", "st", "street", "uid"];

/// `GROUP=ROLE` separated by commas, where a group may be an LDAP name. Or a JSON object, which takes any name.
#[derive(Clone)]
pub struct GroupRoles(pub Vec<(String, Role)>);

impl FromStr for GroupRoles {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let with_role = |group: &str, role: &str| Ok((group.trim().to_owned(), role.trim().parse()?));
        if let Ok(table) = serde_json::from_str::<BTreeMap<String, String>>(text) {
            return table.iter().map(|(group, role)| with_role(group, role)).collect::<Result<_, String>>().map(Self);
        }
        let (pieces, mut pairs) = (text.split(',').collect::<Vec<_>>(), Vec::new());
        let mut rest = &pieces[..];
        while !rest.is_empty() {
            let (pair, later) = rest.split_at(pieces_in_first_pair(rest));
            let pair = pair.join(",");
            let (group, role) =
                pair.rsplit_once('=').ok_or("expected GROUP=ROLE, such as \"release-managers=approver\"")?;
            pairs.push(with_role(group, role)?);
            rest = later;
        }
        Ok(Self(pairs))
    }
}

/// More than one if they are an LDAP name, whose last part has the role after a second `=`.
fn pieces_in_first_pair(pieces: &[&str]) -> usize {
    let mut is_inside_part = false;
    for (index, piece) in pieces.iter().enumerate() {
        let attribute = piece.split_once('=').map(|(name, _)| name.trim().to_lowercase());
        if !is_inside_part && !attribute.is_some_and(|name| ATTRIBUTES.contains(&name.as_str())) {
            break;
        }
        if piece.matches('=').count() - piece.matches("\\=").count() > usize::from(!is_inside_part) {
            return index + 1;
        }
        is_inside_part = piece.ends_with('\\');
    }
    1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_may_be_an_ldap_name_and_a_mistyped_role_is_no_part_of_one() {
        let read = |text: &str| {
            text.parse().map(|GroupRoles(pairs)| {
                pairs.iter().map(|(group, role)| format!("{group}>{role}")).collect::<Vec<_>>()
            })
        };
        for (text, wanted) in [
            ("eng=deployer, sre = operator", &["eng>deployer", "sre>operator"][..]),
            ("CN=admin,OU=Groups,DC=org=viewer,eng=deployer", &["CN=admin,OU=Groups,DC=org>viewer", "eng>deployer"]),
            (r"cn=Ops\, EU,o=x=operator,cn=b=admin", &[r"cn=Ops\, EU,o=x>operator", "cn=b>admin"]),
            ("dc=admin,eng=deployer", &["dc>admin", "eng>deployer"]),
            (r#"{"Ops, EU": "operator"}"#, &["Ops, EU>operator"]),
        ] {
            assert_eq!(read(text).unwrap(), wanted);
        }
        for text in ["eng=deployr,sre=operator", "CN=a,DC=org", "Ops, EU=operator"] {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
