//! The small language of conditions and inputs: paths, literals, comparisons, `!`, `&&` and `||`.

use std::{borrow::Cow, cell::OnceCell, cmp::Ordering, iter::Peekable, str::FromStr, vec};

use serde_json::Value;

use super::Pattern;
use crate::{
    error::quoted,
    json::{Json, Kind, is_truthy},
    limits,
};

/// How many times its length a text counts against the run's limit on comparisons, when a pattern is matched.
const REGEX_WEIGHT: usize = 32;
/// The work of comparing one byte of two arrays or objects. See [`limits::WORK_PER_STEP`].
const DEEP_WORK: usize = 8;

/// The data that an expression's paths are looked up in, and the budgets that it is evaluated under.
pub trait Scope {
    /// See [`Json::at`] for `copy`.
    fn find(&self, path: &[String], copy: fn(&Value) -> Value) -> Option<Json>;

    /// Whether the run's budget for comparisons still covers `value`, at `weight` times the usual cost. If not, the
    /// comparison is false.
    fn may_examine(&self, value: &Json, weight: usize) -> bool;

    /// Whether so much work may be done now. If not, the result means nothing.
    fn may_work(&self, work: usize) -> bool;
}

#[derive(Debug, Clone)]
pub enum Expression {
    Literal(Json),
    Path(Vec<String>),
    Not(Box<Self>),
    Binary(Operator, Box<Self>, Box<Self>),
    Matches(Box<Self>, Pattern),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Operator {
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Contains,
}

impl Expression {
    /// A path that leads nowhere is null, so evaluation cannot fail.
    pub fn evaluate(&self, scope: &impl Scope) -> Cow<'_, Json> {
        let holds = match self {
            Self::Literal(value) => return Cow::Borrowed(value),
            Self::Path(path) => return Cow::Owned(scope.find(path, Value::clone).unwrap_or_default()),
            Self::Not(inner) => !inner.holds(scope),
            Self::Matches(text, pattern) => {
                let text = text.evaluate(scope);
                scope.may_work(pattern.work(text.size()))
                    && scope.may_examine(&text, REGEX_WEIGHT)
                    && text.as_str().is_some_and(|text| pattern.is_match(&text))
            }
            Self::Binary(operator, left, right) => {
                let (left, right) = (left.evaluate(scope), right.evaluate(scope));
                let weight = if matches!(left.kind(), Kind::Array | Kind::Object) { DEEP_WORK } else { 1 };
                scope.may_work((left.size() + right.size()) * weight)
                    && scope.may_examine(&left, 1)
                    && scope.may_examine(&right, 1)
                    && operator.holds(&left, &right)
            }
        };
        Cow::Owned(Value::Bool(holds).into())
    }

    /// Whether it is true, without a copy of a value that is only tested.
    pub fn holds(&self, scope: &impl Scope) -> bool {
        match self {
            Self::Path(path) => {
                scope.find(path, |value| is_truthy(value).into()).is_some_and(|found| found.is_truthy())
            }
            other => other.evaluate(scope).is_truthy(),
        }
    }

    /// The nodes whose outputs this reads.
    pub(super) fn nodes(&self) -> Vec<&str> {
        match self {
            Self::Path(path) if path[0] == "nodes" => path.get(1).map(String::as_str).into_iter().collect(),
            Self::Literal(_) | Self::Path(_) => Vec::new(),
            Self::Not(inner) | Self::Matches(inner, _) => inner.nodes(),
            Self::Binary(_, left, right) => [left.nodes(), right.nodes()].concat(),
        }
    }
}

impl Operator {
    fn holds(self, left: &Json, right: &Json) -> bool {
        match self {
            Self::Or => left.is_truthy() || right.is_truthy(),
            Self::And => left.is_truthy() && right.is_truthy(),
            Self::Equal => equal(left, right),
            Self::NotEqual => !equal(left, right),
            Self::Less => order(left, right).is_some_and(Ordering::is_lt),
            Self::AtMost => order(left, right).is_some_and(Ordering::is_le),
            Self::Greater => order(left, right).is_some_and(Ordering::is_gt),
            Self::AtLeast => order(left, right).is_some_and(Ordering::is_ge),
            Self::Contains => match left.kind() {
                Kind::String => left.as_str().zip(right.as_str()).is_some_and(|(text, part)| text.contains(&*part)),
                Kind::Array => {
                    let wanted = Comparable::of(right);
                    left.find_child(|_, item| wanted.equals(&Comparable::of(&item)).then_some(())).is_some()
                }
                _ => right.as_str().is_some_and(|key| left.get(&key).is_some()),
            },
        }
    }
}

fn equal(left: &Json, right: &Json) -> bool {
    left.kind() == right.kind() && Comparable::of(left).equals(&Comparable::of(right))
}

fn order(left: &Json, right: &Json) -> Option<Ordering> {
    let is_ordered = left.kind() == right.kind() && matches!(left.kind(), Kind::Number | Kind::String);
    is_ordered.then(|| Comparable::of(left).order(&Comparable::of(right))).flatten()
}

/// A value in the form in which it is compared, so that it is converted once however often that is.
struct Comparable<'a> {
    json: &'a Json,
    shallow: Value,
    /// Exact, if it is an integer of up to 128 bits.
    integer: Option<i128>,
    canonical: OnceCell<Vec<u8>>,
}

impl<'a> Comparable<'a> {
    fn of(json: &'a Json) -> Self {
        let shallow = json.shallow();
        let integer = json.large_integer().map_or_else(|| shallow.as_number()?.as_i128(), |digits| digits.parse().ok());
        Self { json, shallow, integer, canonical: OnceCell::new() }
    }

    fn order(&self, other: &Self) -> Option<Ordering> {
        match (&self.shallow, &other.shallow, self.integer.zip(other.integer)) {
            (.., Some((left, right))) => Some(left.cmp(&right)),
            (Value::String(left), Value::String(right), _) => Some(left.cmp(right)),
            (left, right, _) => left.as_f64()?.partial_cmp(&right.as_f64()?),
        }
    }

    fn equals(&self, other: &Self) -> bool {
        let has_text = self.json.is_text() || other.json.is_text();
        match self.order(other) {
            Some(order) => order.is_eq(),
            None if has_text => self.shallow == other.shallow && self.canonical() == other.canonical(),
            None => self.json == other.json,
        }
    }

    fn canonical(&self) -> &[u8] {
        self.canonical.get_or_init(|| self.json.canonical())
    }
}

#[derive(Debug)]
enum Token {
    Operand(Expression),
    Operator(Operator),
    Not,
    Open,
    Close,
}

type Tokens = Peekable<vec::IntoIter<Token>>;

impl FromStr for Expression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > limits::EXPRESSION_BYTES {
            return Err(format!("an expression has at most {} bytes", limits::EXPRESSION_BYTES));
        }
        let text = text.trim();
        let bare = text.strip_prefix("{{").or(text.strip_prefix("${")).map(|inner| inner.trim_end_matches('}'));
        let parse = || {
            let mut tokens = tokenize(bare.unwrap_or(text))?.into_iter().peekable();
            let expression = binary(&mut tokens, 0, 0)?;
            tokens.next().map_or(Ok(expression), |_| Err("an operator is missing".to_owned()))
        };
        parse()
            .map_err(|why: String| format!("{} is not an expression like \"output.score >= 0.5\": {why}", quoted(text)))
    }
}

fn tokenize(mut text: &str) -> Result<Vec<Token>, String> {
    use Operator::*;
    const SYMBOLS: [(&str, Operator); 10] = [
        ("===", Equal),
        ("!==", NotEqual),
        ("==", Equal),
        ("!=", NotEqual),
        ("<=", AtMost),
        (">=", AtLeast),
        ("<", Less),
        (">", Greater),
        ("&&", And),
        ("||", Or),
    ];
    let mut tokens = Vec::new();
    loop {
        text = text.trim_start();
        let Some(first) = text.chars().next() else { return Ok(tokens) };
        let (token, length) = match (first, SYMBOLS.iter().find(|(symbol, _)| text.starts_with(symbol))) {
            (_, Some((symbol, operator))) => (Token::Operator(*operator), symbol.len()),
            ('!', _) => (Token::Not, 1),
            ('(', _) => (Token::Open, 1),
            (')', _) => (Token::Close, 1),
            ('\'' | '"', _) => {
                let (inside, _) = text[1..].split_once(first).ok_or("a quote is not closed")?;
                (Token::Operand(Expression::Literal(inside.into())), inside.len() + 2)
            }
            _ => {
                let length = text.find(|c: char| !c.is_alphanumeric() && !"_-.:~[]$".contains(c)).unwrap_or(text.len());
                (Token::Operand(word(&text[..length]).ok_or(format!("{first:?} is unexpected"))?), length)
            }
        };
        tokens.push(token);
        text = &text[length..];
    }
}

fn word(text: &str) -> Option<Expression> {
    if let Ok(literal @ (Value::Null | Value::Bool(_) | Value::Number(_))) = serde_json::from_str(text) {
        return Some(Expression::Literal(literal.into()));
    }
    let path = text.trim_start_matches('$').split(['.', '[', ']']).filter(|name| !name.is_empty());
    Some(path.map(str::to_owned).collect::<Vec<_>>()).filter(|path| !path.is_empty()).map(Expression::Path)
}

/// Reads operands joined by operators that bind at least as tightly as `level`.
fn binary(tokens: &mut Tokens, level: u8, depth: usize) -> Result<Expression, String> {
    let binds = |operator| match operator {
        Operator::Or => 0,
        Operator::And => 1,
        _ => 2,
    };
    let mut left = operand(tokens, depth)?;
    while let Some(Token::Operator(operator)) =
        tokens.next_if(|next| matches!(next, Token::Operator(o) if binds(*o) >= level))
    {
        let right = binary(tokens, binds(operator) + 1, depth)?;
        left = Expression::Binary(operator, Box::new(left), Box::new(right));
    }
    Ok(left)
}

fn operand(tokens: &mut Tokens, depth: usize) -> Result<Expression, String> {
    match tokens.next() {
        _ if depth == limits::EXPRESSION_DEPTH => Err(format!("it nests more than {} deep", limits::EXPRESSION_DEPTH)),
        Some(Token::Operand(operand)) => Ok(operand),
        Some(Token::Not) => Ok(Expression::Not(Box::new(operand(tokens, depth + 1)?))),
        Some(Token::Open) => {
            let inner = binary(tokens, 0, depth + 1)?;
            matches!(tokens.next(), Some(Token::Close)).then_some(inner).ok_or("a ')' is missing".to_owned())
        }
        _ => Err("a value is missing".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    impl Scope for Json {
        fn find(&self, path: &[String], copy: fn(&Value) -> Value) -> Option<Json> {
            self.at(path, &|_| true, copy)
        }

        fn may_examine(&self, _: &Json, _: usize) -> bool {
            true
        }

        fn may_work(&self, _: usize) -> bool {
            true
        }
    }

    fn evaluate(expression: &str, scope: &Json) -> Value {
        expression.parse::<Expression>().unwrap().evaluate(scope).into_owned().into_value()
    }

    #[test]
    fn text_is_compared_by_what_it_means() {
        let text = r#"{"a": 25000000000000000007, "b": 25000000000000000008, "x": {"k": [1, "\u00e9"], "j": 1e0},
            "y": {"j": 1.0, "k": [1,"é"]}, "z": {"j": 1.0}}"#;
        let scope = Json::read(text.into()).unwrap();
        for expression in ["a < b", "a != b", "a == a", "x == y", "x != z", "x.k[1] == 'é'", "x.j == 1"] {
            assert_eq!(evaluate(expression, &scope), true, "{expression}");
        }
    }

    #[test]
    fn expressions_evaluate() {
        let scope = json!({"score": 0.5, "n": 2, "tier": "gold", "items": [{"ok": true}], "my-node": {"x": 1}});
        for (text, wanted) in [
            ("score >= 0.5 && tier == 'gold'", json!(true)),
            ("n === 2.0", json!(true)),
            ("true || false && false", json!(true)),
            ("(true || false) && false", json!(false)),
            ("!items[0].ok", json!(false)),
            ("{{ my-node.x }}", json!(1)),
            ("missing.deeper", json!(null)),
            ("missing < 1 || tier > 1", json!(false)),
            ("n > -1", json!(true)),
            ("'é' != \"e\"", json!(true)),
        ] {
            for scope in [scope.clone().into(), Json::read(scope.to_string().into()).unwrap()] {
                assert_eq!(evaluate(text, &scope), wanted, "{text}");
            }
        }
    }

    #[test]
    fn bad_expressions_say_why() {
        let deep = format!("{}1{}", "(".repeat(40), ")".repeat(40));
        for (text, why) in [
            ("a = 1", "'=' is unexpected"),
            ("a ==", "value is missing"),
            ("a b", "operator is missing"),
            ("(a", "')' is missing"),
            ("'a", "not closed"),
            ("a + 1", "'+' is unexpected"),
            (&deep, "nests"),
        ] {
            let message = text.parse::<Expression>().unwrap_err();
            assert!(message.contains(why), "{text}: {message}");
        }
    }
}
