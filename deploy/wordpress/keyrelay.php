<?php
/**
 * Plugin Name: Keyrelay
 * Description: Sends WordPress's calls to Neuroon's Shop API through the Keyrelay agent's proxy, which adds the current key.
 *
 * Copy this file to wp-content/mu-plugins/. These constants in wp-config.php are optional:
 *
 *   KEYRELAY_PROXY_URL    the agent's proxy; http://localhost:8751 by default. Add /shops/NAME if it serves several shops.
 *   KEYRELAY_PROXY_TOKEN  the proxy's own token, if it has one.
 *   KEYRELAY_HOLD         the seconds for which the proxy may hold a request; 120 by default.
 *   KEYRELAY_VENDOR_URL   the address whose calls are taken; https://api.neuroon.ai by default.
 */

defined('ABSPATH') || exit;

add_filter('pre_http_request', function ($reply, $args, $url) {
    $setting = fn ($name, $default) => defined($name) ? constant($name) : $default;
    $vendor = preg_quote(rtrim($setting('KEYRELAY_VENDOR_URL', 'https://api.neuroon.ai'), '/'), '~');
    // The vendor's other routes take no key, and go to it directly.
    $routes = '/api/plugin/shops/.*|/api/shops/[^/?]+/widget-token(?:\?.*)?';
    if ($reply !== false || !preg_match("~^(?i:$vendor)/*($routes)$~", $url, $match)) {
        return $reply;
    }

    if (!is_array($args['headers'])) {
        $args['headers'] = WP_Http::processHeaders((string) $args['headers'])['headers'];
    }
    // Whatever the vendor's plugin has as its key stays here.
    $args['headers'] = array_filter($args['headers'], fn ($name) => strcasecmp($name, 'X-Shop-API-Key') !== 0, ARRAY_FILTER_USE_KEY);
    if (defined('KEYRELAY_PROXY_TOKEN')) {
        $args['headers']['X-Shop-API-Key'] = KEYRELAY_PROXY_TOKEN;
    }
    $args['reject_unsafe_urls'] = false; // wp_safe_remote_post would refuse a local address
    if ($args['blocking']) {
        $args['timeout'] += $setting('KEYRELAY_HOLD', 120);
    }

    // A filter that caps every time-out, and WP_PROXY_HOST, are not meant for this call.
    $keep_timeout = fn ($filtered) => ['timeout' => $args['timeout']] + $filtered;
    $direct = fn () => false;
    add_filter('http_request_args', $keep_timeout, PHP_INT_MAX);
    add_filter('pre_http_send_through_proxy', $direct, PHP_INT_MAX);
    try {
        return wp_remote_request(rtrim($setting('KEYRELAY_PROXY_URL', 'http://localhost:8751'), '/') . $match[1], $args);
    } finally {
        remove_filter('http_request_args', $keep_timeout, PHP_INT_MAX);
        remove_filter('pre_http_send_through_proxy', $direct, PHP_INT_MAX);
    }
}, PHP_INT_MAX, 3);
