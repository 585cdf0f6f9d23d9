/** The wire types, which `npm run check` generates from the OpenAPI document. */
type Api = import("../../node_modules/.cache/api.js").components["schemas"];

type Child = Node | string | number | false | null | undefined | Child[];

/** A page is given the parts of its path, and its query. */
type Page = (parts: string[], query: URLSearchParams) => Promise<{ title: string; body: Child }>;
